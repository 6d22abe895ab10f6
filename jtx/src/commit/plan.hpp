#pragma once

#include "state/transaction_state.hpp"

namespace jtx::detail {

/// How a transaction will commit. Each of its enlistments has been given its `part`, and they stand
/// in commit order.
struct Plan {
    std::size_t writers = 0;
    /// Null if nothing prepares, or if no resource can keep the decision.
    Enlistment* decider = nullptr;
};

/// Gives each branch its part. It may store identities and borrow a decider, and commits nothing.
/// Throws UsageError if the manager requires an atomicity that is out of reach.
Plan plan_commit(TransactionState& transaction);

}  // namespace jtx::detail
