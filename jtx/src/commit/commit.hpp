#pragma once

#include "state/transaction_state.hpp"

// These functions end a transaction's branches. The caller holds its `work_mutex`.

namespace jtx::detail {

/// How a transaction ended, and what its `commit` is to throw.
struct Ending {
    Outcome outcome;
    std::exception_ptr failure{};
};

/// These two end and destroy all branches, and set the transaction's final status.
Ending commit_branches(TransactionState& transaction) noexcept;
Outcome roll_back_branches(TransactionState& transaction) noexcept;

/// Commits a branch that served one operation outside a transaction.
void commit_alone(Enlistment& enlistment);

}  // namespace jtx::detail
