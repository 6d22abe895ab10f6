#pragma once

#include "state/transaction_state.hpp"

// A nested request is one savepoint on every branch of its unit. Call these in the unit's turn.

namespace jtx::detail {

/// Throws PropagationError if the resource has no savepoints.
void require_savepoints(const Unit& unit, const Slot& slot);

/// Sets a savepoint on all branches, or on none. Returns its level.
std::size_t set_savepoint(Unit& unit, std::uint64_t request);
/// Notes that a thread has attached to the request `host`. It takes the turn itself.
void note_guest(Unit& unit, std::uint64_t host);
/// Keeps the work since the savepoint. If a resource fails, the unit is marked for good.
void release_savepoint(Unit& unit, std::size_t level) noexcept;
/// Drops the work, hooks and marks since the savepoint, or else marks the unit for good.
void roll_back_to_savepoint(Unit& unit, std::size_t level) noexcept;

}  // namespace jtx::detail
