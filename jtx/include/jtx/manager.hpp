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
class ManagerState;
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
    /// The resource itself, for those of its functions that belong to no transaction.
    template <class R>
    [[nodiscard]] R& resource(const Handle<R>& handle) const {
        return static_cast<R&>(resource(handle.ref_));
    }
    /// The names of all resources, in commit order.
    [[nodiscard]] std::vector<std::string> resource_names() const;

    /// Makes a request, and returns its guard.
    [[nodiscard]] Transaction request(Mode mode = {});
    /// Opens a transaction that belongs to a task, such as a coroutine, and not to a thread. It
    /// joins nothing, nothing joins it but through `attach`, and any thread may use it, one at a
    /// time. A thread that would wait for a detached transaction that it used last gets
    /// SelfDeadlock.
    [[nodiscard]] Transaction detached(Mode mode = {});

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

    /// Takes all open requests off this thread, so that it has no transaction.
    Suspended suspend();
    /// Puts them on this thread, and empties the token. Throws UsageError, and keeps the
    /// token, if this thread has a transaction. A token can be resumed once.
    void resume(Suspended& token);
    void resume(Suspended&& token) { resume(token); }
    /// Joins another thread's transaction, or a detached one. It cannot commit until the returned
    /// request has ended.
    [[nodiscard]] Transaction attach(const TransactionView& transaction);

    /// Finishes what crashes left. Safe at any time, in any process, beside live transactions.
    /// A resource that is down or damaged is in the report, and goes to the error handler.
    RecoveryReport recover();
    /// The prepared branches, the half-applied commits of single resources, and the resources that
    /// cannot be listed. Changes nothing.
    [[nodiscard]] std::vector<BranchReport> in_doubt();
    /// Forces the branches of a transaction whose decider is gone for good, or commits those that
    /// wait for an earlier resource which is. Throws UsageError if the decider is here and says
    /// otherwise.
    RecoveryReport resolve(TransactionId transaction, Verdict verdict);
    /// Gives a resource a new identity, as one on a cloned disk needs. Stop the programs that use
    /// it first. Throws UsageError while a prepared branch or a decision needs the old identity.
    Identity renew_identity(std::string_view name);

    /// Gives a warning to the error handler.
    void report(const Error& warning) const noexcept;
    /// Closes all resources; later requests are refused. Throws UsageError if any is still open.
    void close();

private:
    friend class UserTransaction;

    template <class Call>
    static void invoke(void* call, Transaction& tx) {
        (*static_cast<Call*>(call))(tx);
    }
    void run(Mode& mode, void* block, void (*call)(void*, Transaction&));
    detail::ResourceRef add(const std::string& name, const std::type_info& type,
                            const std::function<std::unique_ptr<Resource>()>& make);
    [[nodiscard]] detail::ResourceRef find(std::string_view name, const std::type_info& type) const;
    [[nodiscard]] Resource& resource(detail::ResourceRef ref) const;

    std::shared_ptr<detail::ManagerState> state_;
};

}  // namespace jtx
