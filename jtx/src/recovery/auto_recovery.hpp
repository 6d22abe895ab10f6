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

/// Notes a decision that can be forgotten, and schedules a look at its resources now and then.
void note_finished(ManagerState& manager, ResourceEntry& decider, Finished finished) noexcept;
/// Returns nothing until there is a batch of finished decisions. Then it makes their branches
/// durable, and returns the decisions to be deleted.
std::vector<TransactionId> take_forgettable(ManagerState& manager, ResourceEntry& decider,
                                            Deadline deadline);
/// Takes back a batch whose deletion was part of a commit that failed.
void put_back_forgettable(ResourceEntry& decider, std::span<const TransactionId> batch) noexcept;

/// Does what is left of both, once the manager has been shut.
void clean_up_at_close(ManagerState& manager) noexcept;

}  // namespace jtx::detail
