#pragma once

#include <atomic>
#include <chrono>
#include <memory>
#include <optional>

#include <jtx/manager.hpp>

namespace jtx {

/// JTA's UserTransaction, for flat code. Each call concerns the calling thread's transaction;
/// reach its resources through `manager.current()` or a joining request.
class UserTransaction {
public:
    explicit UserTransaction(JtxTransactionManager& manager) : manager_(manager.state_) {}
    UserTransaction(const UserTransaction&) = delete;
    UserTransaction& operator=(const UserTransaction&) = delete;
    /// Rolls back what this object began on this thread and did not end.
    ~UserTransaction();

    /// Throws PropagationError inside a transaction.
    void begin();
    /// These two throw UsageError unless the thread's innermost request came from a `begin`.
    Outcome commit();
    void rollback();
    /// Throws UsageError without a transaction.
    void set_rollback_only(std::string reason = {});
    [[nodiscard]] Status status() const;
    /// The timeout of the transactions that are begun from now on.
    void set_timeout(std::optional<std::chrono::milliseconds> timeout) noexcept;

private:
    std::shared_ptr<detail::ManagerState> manager_;
    std::atomic<std::chrono::milliseconds> timeout_{(std::chrono::milliseconds::max)()};
};

}  // namespace jtx
