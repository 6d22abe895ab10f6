#pragma once

#include "state/transaction_state.hpp"

namespace jtx::detail {

/// Returns the resource's enlistment in the transaction, and makes it at the first use. Throws as
/// an operation would.
Enlistment& enlist(TransactionState& transaction, ResourceEntry& entry);

}  // namespace jtx::detail
