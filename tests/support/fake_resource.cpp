#include "fake_resource.hpp"

#include <algorithm>
#include <utility>

namespace jtx::test {
namespace {

std::optional<BranchEnd> end_prepared(FakeStore& store, TransactionId transaction,
                                      Verdict verdict) {
    store.step("finish");
    auto branch = store.prepared.extract(transaction);
    if (!branch) {
        return std::nullopt;
    }
    if (verdict == Verdict::roll_back) {
        return BranchEnd{BranchState::rolled_back};
    }
    for (const auto& [key, value] : branch.mapped().writes) {
        store.data[key] = value;
    }
    return BranchEnd{BranchState::committed};
}

std::optional<Decision> decision_of(const FakeStore& store, TransactionId transaction) {
    const auto found = store.decisions.find(transaction);
    return found != store.decisions.end() ? std::optional(found->second) : std::nullopt;
}

}  // namespace

void FakeStore::on(const std::string& step, std::function<void()> action) {
    actions_.emplace(step, std::move(action));
}

void FakeStore::step(const std::string& step) {
    journal_.push_back(name_ + "." + step);
    if (const auto action = actions_.lower_bound(step);
        action != actions_.end() && action->first == step) {
        actions_.extract(action).mapped()();
    }
    if (down) {
        throw ResourceError("the fake is down");
    }
}

void FakeStore::become_copy() {
    former_identities.push_back(std::exchange(identity, Identity::random()));
    for (const auto& [transaction, branch] : prepared) {
        copied.push_back(transaction);
    }
}

class FakeBranch final : public Branch {
public:
    FakeBranch(FakeStore& store, Context& context) : store_(store), context_(context) {}

    void set(const std::string& key, const std::string& value) {
        store_.step("set");
        wait_for(key);
        writes_[key] = value;
    }

    std::optional<std::string> get(const std::string& key) {
        wait_for(key);
        const auto& data = writes_.contains(key) ? writes_ : store_.data;
        return data.contains(key) ? std::optional(data.at(key)) : std::nullopt;
    }

private:
    void wait_for(const std::string& key) {
        Wait wait(context_, std::chrono::milliseconds(store_.lock_timeout));
        const auto holds = [&](const auto& entry) { return entry.second.writes.contains(key); };
        for (auto holder = std::ranges::find_if(store_.prepared, holds);
             holder != store_.prepared.end();
             holder = std::ranges::find_if(store_.prepared, holds)) {
            context_.await(PreparedBranch(holder->second.label), "the key " + quote(key), wait);
        }
    }

    void commit() override {
        store_.step("commit");
        for (const auto& [key, value] : writes_) {
            store_.data[key] = value;
        }
        if (claim_) {
            store_.decisions[claim_->transaction] = *claim_;
        }
        for (const auto transaction : obsolete_) {
            store_.decisions.erase(transaction);
        }
        store_.step("commit.done");
    }

    void rollback() override {
        store_.step("rollback");
        store_.prepared.erase(context_.id());
    }

    bool wrote() override { return !writes_.empty(); }
    void check(NextStep /*next*/) override { store_.step("check"); }

    void set_savepoint() override {
        store_.step("set_savepoint");
        savepoints_.push_back(writes_);
    }
    void release_savepoint() override {
        store_.step("release_savepoint");
        savepoints_.pop_back();
    }
    void roll_back_to_savepoint() override {
        store_.step("roll_back_to_savepoint");
        writes_ = savepoints_.back();
        savepoints_.pop_back();
    }

    std::optional<std::string> prepare_obstacle() override { return store_.obstacle; }
    Vote prepare(const PreparedBranch& label) override {
        store_.step("prepare");
        store_.prepared[label.transaction] = {label, writes_};
        store_.step("prepare.done");
        return Vote::prepared;
    }
    BranchEnd finish(Verdict verdict) override {
        return end_prepared(store_, context_.id(), verdict).value_or(store_.endings[context_.id()]);
    }

    void claim(const Decision& decision, std::span<const TransactionId> obsolete) override {
        store_.step("claim");
        claim_ = decision;
        obsolete_.assign(obsolete.begin(), obsolete.end());
    }
    [[nodiscard]] bool blocks_asking() const noexcept override { return !store_.traits.prepares; }
    [[nodiscard]] bool is_awaited() noexcept override { return store_.awaited; }
    std::optional<Decision> read_decision(TransactionId transaction) override {
        return decision_of(store_, transaction);
    }

    FakeStore& store_;
    Context& context_;
    FakeStore::Data writes_;
    std::vector<FakeStore::Data> savepoints_;
    std::optional<Decision> claim_;
    std::vector<TransactionId> obsolete_;
};

void Fake::Access::set(const std::string& key, const std::string& value) const {
    branch_.write([&](FakeBranch& branch) { branch.set(key, value); });
}

std::optional<std::string> Fake::Access::get(const std::string& key) const {
    return branch_.read([&](FakeBranch& branch) { return branch.get(key); });
}

std::unique_ptr<Branch> Fake::begin(Context& context) {
    store_.step("begin");
    store_.context = &context;
    return std::make_unique<FakeBranch>(store_, context);
}

void Fake::close() {
    if (!store_.down) {
        store_.step("close");
    }
}

Identity Fake::identify(Deadline /*deadline*/) {
    store_.step("identify");
    return store_.identity;
}

Listing Fake::list_prepared(Deadline deadline) {
    store_.listing_deadline = deadline;
    store_.step("list_prepared");
    Listing listing{store_.identity, {}, store_.copied, store_.half_applied};
    for (const auto& [transaction, branch] : store_.prepared) {
        listing.branches.push_back(branch.label);
    }
    store_.step("list_prepared.done");
    return listing;
}

std::optional<BranchEnd> Fake::finish(TransactionId transaction, Verdict verdict,
                                      Deadline /*deadline*/) {
    auto end = end_prepared(store_, transaction, verdict);
    if (end) {
        store_.endings[transaction] = *end;
    }
    return end;
}

void Fake::flush(Deadline /*deadline*/) {
    store_.step("flush");
}

std::optional<Identity> Fake::stored_identity(Deadline /*deadline*/) {
    store_.step("stored_identity");
    return store_.identity;
}

std::vector<Decision> Fake::list_decisions(Deadline /*deadline*/) {
    store_.step("list_decisions");
    std::vector<Decision> decisions;
    decisions.reserve(store_.decisions.size());
    for (const auto& [transaction, decision] : store_.decisions) {
        decisions.push_back(decision);
    }
    return decisions;
}

std::optional<Decision> Fake::ask(TransactionId transaction, Identity /*decider*/,
                                  Deadline /*deadline*/) {
    store_.step("ask");
    return decision_of(store_, transaction);
}

void Fake::forget(std::span<const TransactionId> transactions, Deadline /*deadline*/) {
    store_.step("forget");
    for (const auto transaction : transactions) {
        store_.decisions.erase(transaction);
    }
}

std::vector<Identity> Fake::former_identities(Deadline /*deadline*/) {
    return store_.former_identities;
}

Identity Fake::renew_identity(Deadline /*deadline*/) {
    store_.become_copy();
    return store_.identity;
}

FakeWorld::FakeWorld(JtxTransactionManager::Options options)
    : manager([&] {
          options.on_error = [this](const Error& error) { reports.emplace_back(error.what()); };
          return std::move(options);
      }()) {}

std::vector<std::string> FakeWorld::calls(const std::vector<std::string>& steps) {
    auto all = std::exchange(journal, {});
    std::erase_if(all, [&](const std::string& call) {
        return std::ranges::count(steps, call.substr(call.find('.') + 1)) == 0;
    });
    return all;
}

}  // namespace jtx::test
