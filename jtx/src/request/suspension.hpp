#pragma once

#include <memory>
#include <vector>

#include "state/request_stack.hpp"
#include "support/clock.hpp"

namespace jtx::detail {

/// What a Suspended token holds. Destroying it rolls the requests back.
struct SuspendedRequests {
    explicit SuspendedRequests(std::shared_ptr<ManagerState> owner) noexcept
        : manager(std::move(owner)) {}
    SuspendedRequests(const SuspendedRequests&) = delete;
    SuspendedRequests& operator=(const SuspendedRequests&) = delete;
    ~SuspendedRequests();

    std::shared_ptr<ManagerState> manager;
    std::vector<OpenRequest> requests;
};

std::unique_ptr<SuspendedRequests> suspend_thread(const std::shared_ptr<ManagerState>& manager);
/// Throws UsageError, and leaves `suspended` as it is, if this thread cannot take the requests.
void resume_thread(const ManagerState& manager, SuspendedRequests& token);

/// Notes that a transaction has left its thread for an unknown time, or has come back.
void set_suspended(const std::shared_ptr<TransactionState>& transaction, bool is_suspended);
/// Rolls back the branches of this process's suspended transactions that are past their deadline.
/// Returns whether there were any.
bool expire_suspended(Clock::time_point now) noexcept;

}  // namespace jtx::detail
