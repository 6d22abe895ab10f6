#pragma once

#include "state/transaction_state.hpp"

namespace jtx::detail {

/// The resource's place in the unit, made at its first use. Throws as an operation would.
Enlistment& enlist(Unit& unit, Slot& slot);

}  // namespace jtx::detail
