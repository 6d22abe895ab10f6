#pragma once

#include <optional>
#include <string>
#include <vector>

#include <jtx/records.hpp>
#include <jtx/transaction_id.hpp>

namespace jtx {

/// What becomes of a prepared branch.
enum class Verdict { commit, roll_back };

/// A prepared branch that recovery met, or a resource that it could not list.
struct BranchReport {
    /// Empty for a resource that could not be listed, and for a half-applied commit of one resource
    /// alone. Only the latter has a verdict.
    std::optional<TransactionId> transaction{};
    std::string resource{};
    /// The decider's name in this manager, or else its identity.
    std::string decider{};
    /// The node name of the manager that prepared the branch.
    std::string node{};
    /// What the decider's records say, if this manager can read them.
    std::optional<Verdict> verdict{};
    /// Why the branch ended as it did, or why it is still there.
    std::string reason{};
    /// For a committed branch that must not go before an earlier one: the resource that holds the
    /// earlier one, if this manager lacks that resource.
    std::optional<Identity> waits_for{};
};

/// What one run of recovery did.
struct RecoveryReport {
    std::vector<BranchReport> committed{};
    std::vector<BranchReport> rolled_back{};
    /// Branches and commits that are over, but that their resource did not apply as was decided.
    std::vector<BranchReport> failed{};
    /// Branches that are still prepared, and resources that could not be listed.
    std::vector<BranchReport> in_doubt{};
};

}  // namespace jtx
