#pragma once

#include <span>
#include <vector>

#include "state/manager_state.hpp"

// A running program does two things unasked, on the threads of its requests. It recovers a resource
// at its first use, after a failure, and now and then. And it forgets the decisions that are no
// longer needed.

namespace jtx::detail {

/// Schedules the recovery of a resource that is used for the first time.
void note_use(ManagerState& manager, ResourceEntry& entry) noexcept;
/// Runs what is scheduled, unless this thread holds locks that it might need.
void recover_if_due(ManagerState& manager, Deadline deadline = no_deadline) noexcept;

/// Notes a decision whose branches are finished, and schedules a look at their resources now and
/// then. Once there is a batch of such decisions it makes their branches durable, which takes
/// syncs, so the transaction must have given up its locks.
void note_finished(ManagerState& manager, ResourceEntry& decider, Finished finished) noexcept;
/// Returns the decisions whose branches are durably finished, for the caller to delete.
std::vector<TransactionId> take_forgettable(ResourceEntry& decider) noexcept;
/// Adds to those decisions. A commit that fails gives back the ones that it took.
void add_forgettable(ResourceEntry& decider, std::span<const TransactionId> batch) noexcept;

/// Does what is left of both, once the manager has been shut.
void clean_up_at_close(ManagerState& manager) noexcept;

}  // namespace jtx::detail
