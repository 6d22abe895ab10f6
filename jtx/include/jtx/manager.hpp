#pragma once

#include <cstddef>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <type_traits>
#include <typeinfo>
#include <utility>
#include <vector>

#include <jtx/errors.hpp>
#include <jtx/events.hpp>
#include <jtx/mode.hpp>
#include <jtx/recovery.hpp>
#include <jtx/resource.hpp>
#include <jtx/transaction.hpp>

namespace jtx {

namespace detail {
class Engine;
}

/// What happens when a transaction's writers cannot commit atomically.
enum class Atomicity {
    when_possible,  ///< They commit one by one; a failure midway is a PartialCommit.
    required,       ///< The commit is refused with a UsageError before anything commits.
    none,           ///< Writers always commit one by one: no prepare, no record, no table.
};

/// Hands out transaction requests over its resources. Thread-safe.
class JtxTransactionManager {
public:
    /// How many requests one thread may have open inside each other.
    static constexpr std::size_t max_depth = 1024;

    struct Options {
        Atomicity atomicity = Atomicity::when_possible;
        /// Refuses a join that asks for another isolation, or to write in a read-only transaction.
        bool validate_joins = false;
        /// Lets propagation alone decide.
        bool ignore_scopes = false;
        /// How many resources one transaction may use.
        std::optional<std::size_t> max_resources_per_transaction{};
        /// Refuses a second `add`.
        bool single_resource = false;
        /// Shown in Xids and listings: up to 28 letters, digits and `._-`.
        std::string node{};
        /// Gets what cannot be thrown, on any thread. By default: one line on standard error.
        std::function<void(const Error&)> on_error{};
        Observer observer{};
    };

    JtxTransactionManager();
    explicit JtxTransactionManager(Options options);
    JtxTransactionManager(const JtxTransactionManager&) = delete;
    JtxTransactionManager& operator=(const JtxTransactionManager&) = delete;
    /// Closes. Transactions that are still open are reported, and can only roll back.
    ~JtxTransactionManager();

    [[nodiscard]] const Options& options() const noexcept;
    /// Replaces the options. Only before the first request, and before other threads get here.
    void set_options(Options options);

    /// Registers a resource under a unique name. Opens nothing.
    template <class R>
    Handle<R> add(const std::string& name, typename R::Options options = {}) {
        return Handle<R>(add(name, typeid(R), [&]() -> std::unique_ptr<Resource> {
            return std::make_unique<R>(std::move(options));
        }));
    }
    /// The resource that was added under `name`. Throws UsageError if there is none of type `R`.
    template <class R>
    [[nodiscard]] Handle<R> find(std::string_view name) const {
        return Handle<R>(find(name, typeid(R)));
    }

    /// Makes a request, and returns its guard.
    [[nodiscard]] Transaction request(Mode mode = {});

    /// Calls `block(Transaction&)` in a request, and returns its value. Returning commits and
    /// throwing rolls back; the block cannot call `commit` or `rollback` itself.
    template <class Block>
    std::invoke_result_t<Block&, Transaction&> run(Mode mode, Block&& block) {
        using Result = std::invoke_result_t<Block&, Transaction&>;
        if constexpr (std::is_void_v<Result>) {
            auto call = [&](Transaction& tx) { block(tx); };
            run(mode, &call, &invoke<decltype(call)>);
        } else {
            struct Box {
                Result value;
            };
            std::optional<Box> box;
            auto call = [&](Transaction& tx) { box.emplace(Box{block(tx)}); };
            run(mode, &call, &invoke<decltype(call)>);
            return std::forward<Result>(box.value().value);
        }
    }
    template <class Block>
    std::invoke_result_t<Block&, Transaction&> run(Block&& block) {
        return run(Mode{}, block);
    }

    /// This thread's transaction, if it has one.
    [[nodiscard]] std::optional<TransactionView> current() const;
    /// How many transactions this thread has open, those that `requires_new` or `not_supported`
    /// suspended included; and how many of them have that status.
    [[nodiscard]] std::size_t thread_transactions() const;
    [[nodiscard]] std::size_t thread_transactions(Status status) const;
    /// How many transactions are open on all threads.
    [[nodiscard]] std::size_t total_transactions() const noexcept;

    /// Detaches all of this thread's open requests, so that it has no transaction.
    Suspended suspend();
    /// Attaches them to this thread, and empties the token. Throws UsageError, and keeps the
    /// token, if this thread has a transaction. A token can be resumed once.
    void resume(Suspended& token);
    void resume(Suspended&& token) { resume(token); }
    /// Joins another thread's transaction. It cannot commit until the returned request has ended.
    [[nodiscard]] Transaction attach(const TransactionView& transaction);

    /// Finishes what crashes left. Safe at any time, in any process, beside live transactions.
    /// A resource that is down or damaged is in the report, and goes to the error handler.
    RecoveryReport recover();
    /// The prepared branches, and the resources that cannot be listed. Changes nothing.
    [[nodiscard]] std::vector<BranchReport> in_doubt();
    /// Forces the branches of a transaction whose decider is gone for good. Throws UsageError if
    /// the decider is here and says otherwise.
    RecoveryReport resolve(TransactionId transaction, Verdict verdict);

    /// Closes all resources; later requests are refused. Throws UsageError if any is still open.
    void close();

private:
    friend class UserTransaction;

    template <class Call>
    static void invoke(void* call, Transaction& tx) {
        (*static_cast<Call*>(call))(tx);
    }
    void run(Mode& mode, void* block, void (*call)(void*, Transaction&));
    detail::SlotRef add(const std::string& name, const std::type_info& type,
                        const std::function<std::unique_ptr<Resource>()>& make);
    [[nodiscard]] detail::SlotRef find(std::string_view name, const std::type_info& type) const;

    std::shared_ptr<detail::Engine> engine_;
};

}  // namespace jtx
