#pragma once

#include "state/transaction_state.hpp"

// Ending a unit's branches. Call these in the unit's turn.

namespace jtx::detail {

/// How a unit ended, and what its `commit` is to throw.
struct Ending {
    Outcome outcome;
    std::exception_ptr failure{};
};

/// These two end and destroy all branches, and leave the unit's final status.
Ending commit_branches(Unit& unit) noexcept;
Outcome roll_back_branches(Unit& unit) noexcept;

/// Commits a branch that served one operation outside a transaction.
void commit_alone(Enlistment& enlistment);

}  // namespace jtx::detail
