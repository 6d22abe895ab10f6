#pragma once

#include <span>
#include <vector>

#include "state/manager_state.hpp"

// What a running program does unasked and with no thread of its own: it recovers a resource at
// its first use, after a failure and now and then, and forgets the decisions that are no longer
// needed.

namespace jtx::detail {

void schedule_recovery(Engine& engine, Slot& slot) noexcept;
/// Schedules the recovery of a resource that is used for the first time.
void note_use(Engine& engine, Slot& slot) noexcept;
/// Runs what is scheduled, unless this thread holds locks that it might need.
void recover_if_due(Engine& engine, Deadline deadline = no_deadline) noexcept;

void note_finished(Slot& decider, Finished finished) noexcept;
/// Once there is a batch of finished decisions: makes their branches durable, and returns them.
std::vector<TransactionId> take_forgettable(Engine& engine, Slot& decider, Deadline deadline);
/// For a batch that rode on a commit which failed.
void put_back_forgettable(Slot& decider, std::span<const TransactionId> batch) noexcept;

/// The last upkeep, when the engine has been shut.
void wind_up(Engine& engine) noexcept;

}  // namespace jtx::detail
