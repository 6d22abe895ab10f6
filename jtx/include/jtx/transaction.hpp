#pragma once

#include <cstdint>
#include <exception>
#include <functional>
#include <memory>
#include <string>
#include <utility>

#include <jtx/branch_ref.hpp>
#include <jtx/outcome.hpp>
#include <jtx/transaction_id.hpp>

namespace jtx {

class JtxTransactionManager;
class TransactionView;
class UserTransaction;

namespace detail {
class TransactionState;
struct ResourceEntry;
struct SuspendedRequests;
enum class Role : std::uint8_t;

struct ResourceRef {
    std::uint64_t manager = 0;
    ResourceEntry* entry = nullptr;
};
}  // namespace detail

/// Names a resource of type `R` in the manager that returned it. Cheap to copy.
template <class R>
class Handle {
public:
    /// A handle that names nothing yet.
    Handle() = default;

private:
    friend class JtxTransactionManager;
    friend class TransactionView;
    explicit Handle(detail::ResourceRef ref) noexcept : ref_(ref) {}
    detail::ResourceRef ref_;
};

/// Names one value of type `T` in every transaction. Keys are told apart by their address.
template <class T>
class Key {
public:
    Key() = default;
    Key(const Key&) = delete;
    Key& operator=(const Key&) = delete;
};

/// JTA's interposed synchronization: it runs last before the commit, and first after the end.
struct Synchronization {
    std::function<void()> before_completion{};
    std::function<void(const Outcome&)> after_completion{};
};

/// All that a request can do, except end. Copyable, and safe to keep after the end.
/// `id`, `status` and `set_rollback_only` work on any thread; the rest only on the transaction's,
/// unless it is detached.
class TransactionView {
public:
    /// The resource's operations. The first use in a transaction begins the real transaction.
    template <class R>
    typename R::Access use(const Handle<R>& resource) const {
        return typename R::Access{link(resource.ref_)};
    }

    /// Equal for two requests exactly when their physical transaction is the same.
    [[nodiscard]] TransactionId id() const;
    [[nodiscard]] Status status() const noexcept;
    /// Dooms the transaction, or the enclosing savepoint. Does nothing without a transaction.
    void set_rollback_only(std::string reason = {}) const;

    /// Runs before the commit. It may use resources and add hooks; if it throws, all rolls back.
    void before_commit(std::function<void()> hook) const;
    /// These three run once the transaction has left its thread and its connections are returned.
    /// What they throw goes to the error handler.
    void after_commit(std::function<void()> hook) const;
    void after_rollback(std::function<void()> hook) const;
    void after_completion(std::function<void(const Outcome&)> hook) const;
    void interpose(Synchronization synchronization) const;

    /// Stores a value until the transaction has ended and its hooks have run.
    template <class T>
    T& put(const Key<T>& key, std::type_identity_t<T> value) const {
        auto stored = std::make_shared<T>(std::move(value));
        put_value(&key, stored);
        return *stored;
    }
    /// The value that was put under `key`, or null.
    template <class T>
    [[nodiscard]] T* get(const Key<T>& key) const {
        return static_cast<T*>(get_value(&key));
    }

private:
    friend class JtxTransactionManager;
    friend class Transaction;
    friend class UserTransaction;
    TransactionView(std::shared_ptr<detail::TransactionState> transaction,
                    std::uint64_t number) noexcept
        : transaction_(std::move(transaction)), number_(number) {}

    [[nodiscard]] detail::TransactionState& transaction() const;
    [[nodiscard]] detail::TransactionState& open_transaction() const;
    [[nodiscard]] detail::Link link(detail::ResourceRef resource) const;
    void put_value(const void* key, std::shared_ptr<void> value) const;
    [[nodiscard]] void* get_value(const void* key) const;

    std::shared_ptr<detail::TransactionState> transaction_;
    std::uint64_t number_;
    enum class State : std::uint8_t { open, commit_called, rolled_back } state_ = State::open;
};

/// One request. It rolls back on destruction unless it was committed.
/// A thread's requests end in the reverse order of their making, and detached ones in any order.
class Transaction : public TransactionView {
public:
    Transaction(Transaction&& other) noexcept = default;
    /// Rolls back the request that it replaces, if that is still open.
    Transaction& operator=(Transaction&& other) noexcept;
    ~Transaction();

    /// Commits if this request opened the transaction; otherwise leaves that to the one that did,
    /// and returns only the status. A marked transaction rolls back, and RolledBack is thrown.
    Outcome commit();
    /// Rolls back the transaction or savepoint that this request opened, or marks the one that it
    /// joined. Does nothing after a rollback or a failed commit.
    void rollback();
    /// Whether this request opened the physical transaction.
    [[nodiscard]] bool is_new() const noexcept;

private:
    friend class JtxTransactionManager;
    Transaction(std::shared_ptr<detail::TransactionState> transaction, std::uint64_t number,
                detail::Role role) noexcept
        : TransactionView(std::move(transaction), number), role_(role) {}

    void refuse_if_managed() const;
    Outcome complete();
    void abandon(const std::exception_ptr& cause) noexcept;

    detail::Role role_;
    bool managed_ = false;
};

/// A thread's open requests, taken off it by `suspend()`. Dropping it rolls them back.
class [[nodiscard]] Suspended {
public:
    Suspended() noexcept;
    Suspended(Suspended&& other) noexcept;
    Suspended& operator=(Suspended&& other) noexcept;
    ~Suspended();

    /// False if there was nothing to suspend, and after `resume`.
    explicit operator bool() const noexcept;

private:
    friend class JtxTransactionManager;
    std::unique_ptr<detail::SuspendedRequests> requests_;
};

}  // namespace jtx
