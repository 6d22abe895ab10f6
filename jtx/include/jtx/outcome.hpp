#pragma once

#include <iosfwd>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace jtx {

/// Where a transaction stands. `unknown` follows a PartialCommit or an OutcomeUnknown.
enum class Status {
    no_transaction,
    active,
    marked_rollback,
    preparing,
    prepared,
    committing,
    committed,
    rolling_back,
    rolled_back,
    unknown,
};

/// How one resource's share of a transaction ended.
enum class BranchState {
    committed,
    rolled_back,
    pending,  ///< Decided and safely stored; recovery applies it.
    failed,   ///< The resource refused to commit some or all of it.
    unknown,  ///< It may or may not have committed.
};

/// One resource's line in an Outcome.
struct BranchOutcome {
    std::string resource{};
    BranchState state = BranchState::unknown;
    /// Why, when the state is not the one that was asked for.
    std::string detail{};
};

/// How a transaction ended, with a line for each resource that it used, in commit order.
struct Outcome {
    Status status = Status::no_transaction;
    std::vector<BranchOutcome> resources{};

    /// The state of the resource of that name, or nothing if the transaction did not use it.
    [[nodiscard]] std::optional<BranchState> of(std::string_view resource) const noexcept;
};

std::string_view to_string(Status status) noexcept;
std::string_view to_string(BranchState state) noexcept;
std::string to_string(const Outcome& outcome);
std::ostream& operator<<(std::ostream& out, Status status);
std::ostream& operator<<(std::ostream& out, BranchState state);
std::ostream& operator<<(std::ostream& out, const Outcome& outcome);

}  // namespace jtx
