#pragma once

#include "state/transaction_state.hpp"

// Meeting another transaction's prepared branch. Context::await is defined beside this.

namespace jtx::detail {

/// Settles the branch that the unit could not ask about while it held its locks, if there is one.
void settle_postponed(Unit& unit) noexcept;

}  // namespace jtx::detail
