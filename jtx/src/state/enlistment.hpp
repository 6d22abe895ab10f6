#pragma once

#include <memory>
#include <optional>
#include <string>

#include <jtx/resource.hpp>

#include "base/error_details.hpp"

namespace jtx::detail {

class Unit;
struct Slot;

/// A resource's place in one unit, and the Context that its branch sees.
class Enlistment final : public Context {
public:
    /// What the commit does with the branch.
    enum class Part { reads, commits, decides, prepares };

    Enlistment(Unit& owner, Slot& resource, TransactionId transaction) noexcept
        : unit(owner), slot(resource), transaction_id(transaction) {}

    static const Enlistment& of(const Context& context) noexcept {
        return static_cast<const Enlistment&>(context);
    }

    [[nodiscard]] Place place() const noexcept;
    /// Begins the branch.
    void begin();
    /// Ends the prepared branch, through its resource if the branch has been let go. Such a
    /// resource keeps decisions, and so loses no branch: one that is gone was finished by recovery.
    BranchEnd finish(Verdict verdict);
    /// Undoes the branch unless it has ended. A failure goes to the unit's warnings.
    void roll_back() noexcept;

    Unit& unit;
    Slot& slot;
    /// The unit's, except for a branch that serves a single operation of a stretch.
    const TransactionId transaction_id;

    Part part = Part::reads;
    Identity identity{};
    bool prepared = false;
    /// Used only to keep the decision, and left out of the Outcome.
    bool borrowed = false;
    std::optional<BranchEnd> end{};

    /// The prepared branch that it last met, and since when.
    TransactionId awaited{};
    Deadline awaited_since{};
    /// The one that it last finished itself.
    TransactionId settled{};

    /// Last, so that it is destroyed while the rest is whole.
    std::unique_ptr<Branch> branch{};
};

}  // namespace jtx::detail
