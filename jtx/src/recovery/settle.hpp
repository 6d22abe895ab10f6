#pragma once

#include <optional>
#include <span>
#include <string>
#include <vector>

#include "recovery/deciders.hpp"

// Finishing the branches of a transaction whose outcome is known, in place of its owner.

namespace jtx::detail {

/// What became of one branch.
struct Settlement {
    /// Empty if the branch was gone already, or is still prepared.
    std::optional<BranchEnd> end{};
    /// Why it is still prepared. Empty if it is not.
    std::string obstacle{};
    /// The exception behind the obstacle, if there is one.
    std::exception_ptr failure{};
    /// The resource that it waits for, if this manager lacks it.
    std::optional<Identity> out_of_reach{};
};

/// Applies a final ruling to `branches`, which are of one transaction and stand in commit order.
/// Before it commits one, it finishes those that come earlier in the record, whether or not they
/// are among `branches`. If it cannot, the later one stays prepared. Returns a result for each
/// branch.
std::vector<Settlement> settle(ResourceFinder& finder, const Ruling& ruling,
                               std::span<const BranchInResource> branches);

/// Tells whether `settle` would have to leave the one of `branches` that is in `entry`, for lack of
/// an earlier resource. Changes nothing.
std::optional<Settlement> foresee_wait(ResourceFinder& finder, const Decision& decision,
                                       std::span<const BranchInResource> branches,
                                       const ResourceEntry& entry);

/// Settles one branch that a transaction has met, and leaves the rest of its transaction to
/// automatic recovery. Returns why the branch is still prepared, if it is. Throws only
/// SelfDeadlock.
std::string settle_met_branch(ResourceFinder& finder, const BranchInResource& holder,
                              const Ruling& ruling);
/// Settles `transaction.unsettled`, if there is one. Call it once the transaction holds no locks.
void settle_postponed(TransactionState& transaction) noexcept;

/// Resource::repair, where a PartialCommit is reported instead of thrown.
void repair(const ManagerState& manager, ResourceEntry& entry, RecoveryTimeouts& timeouts);

inline BranchState state_after(Verdict verdict) noexcept {
    return verdict == Verdict::commit ? BranchState::committed : BranchState::rolled_back;
}

}  // namespace jtx::detail
