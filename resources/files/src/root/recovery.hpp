#pragma once

#include <optional>

#include <jtx/resource.hpp>

#include "root.hpp"

// What a root does for recovery. None of it touches a batch that is busy.

namespace jtx::detail::files {

/// Completes the commits that need no other resource, and deletes what dead processes staged.
/// Throws PartialCommit if a change could not be made as it was committed.
void repair(Root& root, Deadline deadline);

Listing list_branches(Root& root);

/// Ends the prepared branch of a transaction, if there still is one once its owner has let go.
std::optional<BranchEnd> finish_branch(Root& root, TransactionId transaction, Verdict verdict,
                                       Wait& wait);

/// The final, durable answer on a transaction that the root may have decided.
std::optional<Decision> read_decision(Root& root, TransactionId transaction, Wait& wait);

}  // namespace jtx::detail::files
