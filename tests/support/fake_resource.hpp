#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include <jtx/jtx.hpp>

namespace jtx::test {

/// What a fake resource stores, and the faults to inject. It outlives managers, as a disk does.
class FakeStore {
public:
    using Data = std::map<std::string, std::string>;
    struct Prepared {
        PreparedBranch label;
        Data writes;
    };

    /// Calls are noted in `journal` as "name.step".
    FakeStore(std::string name, Traits its_traits, std::vector<std::string>& journal)
        : traits(its_traits), name_(std::move(name)), journal_(journal) {}

    /// Runs `action` once, at the next call of `step`; "commit.done" and "prepare.done" come after
    /// the step has taken effect.
    void on(const std::string& step, std::function<void()> action);
    template <class E>
    void fail(const std::string& step, const E& error) {
        on(step, [error] { throw error; });
    }
    void step(const std::string& step);
    /// Becomes a copy of itself, with the branches that it has now.
    void become_copy();

    const Traits traits;
    Identity identity = Identity::random();
    std::vector<Identity> former_identities;
    /// As in Listing.
    std::vector<TransactionId> copied;
    std::vector<std::string> half_applied;
    bool down = false;
    /// Whether its branches say that someone waits for their lock.
    bool awaited = false;
    int lock_timeout = 60000;  // in milliseconds
    std::optional<std::string> obstacle;
    Data data;
    std::map<TransactionId, Prepared> prepared;
    std::map<TransactionId, Decision> decisions;
    /// How recovery ended prepared branches, for their owners.
    std::map<TransactionId, BranchEnd> endings;
    /// The context of the branch that began last.
    Context* context = nullptr;
    /// What the last listing was given.
    Deadline listing_deadline{};

private:
    std::string name_;
    std::vector<std::string>& journal_;
    std::multimap<std::string, std::function<void()>> actions_;
};

class FakeBranch;

/// A key-value resource in memory with any traits, for injecting faults. Not for two threads at
/// once, except in one transaction.
class Fake final : public Resource {
public:
    struct Options {
        FakeStore* store = nullptr;
    };

    class Access {
    public:
        explicit Access(BranchRef<FakeBranch> branch) : branch_(std::move(branch)) {}
        void set(const std::string& key, const std::string& value = "1") const;
        [[nodiscard]] std::optional<std::string> get(const std::string& key) const;

    private:
        BranchRef<FakeBranch> branch_;
    };

    explicit Fake(Options options) : store_(*options.store) {}

private:
    std::unique_ptr<Branch> begin(Context& context) override;
    [[nodiscard]] Traits traits() const override { return store_.traits; }
    void close() override;
    void repair(Deadline /*deadline*/) override { store_.step("repair"); }
    Identity identify(Deadline deadline) override;
    Listing list_prepared(Deadline deadline) override;
    std::optional<BranchEnd> finish(TransactionId transaction, Verdict verdict,
                                    Deadline deadline) override;
    void flush(Deadline deadline) override;
    std::optional<Identity> stored_identity(Deadline deadline) override;
    std::vector<Decision> list_decisions(Deadline deadline) override;
    std::optional<Decision> ask(TransactionId transaction, Identity decider,
                                Deadline deadline) override;
    void forget(std::span<const TransactionId> transactions, Deadline deadline) override;
    std::vector<Identity> former_identities(Deadline deadline) override;
    Identity renew_identity(Deadline deadline) override;

    FakeStore& store_;
};

/// A manager over fakes that are shaped like SQLite, files, Redis and a minimal resource.
struct FakeWorld {
    explicit FakeWorld(JtxTransactionManager::Options options = {});

    /// The calls so far whose step is one of `steps`; then starts afresh.
    std::vector<std::string> calls(const std::vector<std::string>& steps = {
                                       "claim", "prepare", "commit", "finish", "rollback"});

    std::vector<std::string> journal;
    /// What the error handler got.
    std::vector<std::string> reports;
    FakeStore db_store{"db", {Stage::database, true, false, true}, journal};
    FakeStore docs_store{"docs", {Stage::files, true, true, true}, journal};
    FakeStore queue_store{"queue", {Stage::queue, true, true, false}, journal};
    FakeStore plain_store{"plain", {}, journal};
    JtxTransactionManager manager;
    // Added against the commit order, which must not matter.
    Handle<Fake> plain = manager.add<Fake>("plain", {&plain_store});
    Handle<Fake> queue = manager.add<Fake>("queue", {&queue_store});
    Handle<Fake> docs = manager.add<Fake>("docs", {&docs_store});
    Handle<Fake> db = manager.add<Fake>("db", {&db_store});
};

/// The exception that `action` throws, which must be an `E`.
template <class E, class Action>
E thrown_by(const Action& action) {
    try {
        action();
    } catch (const E& error) {
        return error;
    }
    throw std::logic_error("nothing was thrown");
}

/// What a test's own block throws.
struct Mishap : std::runtime_error {
    Mishap() : std::runtime_error("a mishap") {}
};

}  // namespace jtx::test
