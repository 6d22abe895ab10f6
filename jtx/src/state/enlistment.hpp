#pragma once

#include <memory>
#include <optional>
#include <string>

#include <jtx/resource.hpp>

#include "base/error_details.hpp"

namespace jtx::detail {

class TransactionState;
struct ResourceEntry;

/// The prepared branch of another transaction that a branch has last had to wait for.
struct MetBranch {
    TransactionId transaction{};
    Deadline since{};
    Deadline next_question{};
    /// Why it could not be settled so far, and whether more waiting is unlikely to help.
    std::string obstacle{};
    bool in_doubt = false;
    /// Whether its decider has answered, and whether the waiting branch has finished it.
    bool had_answer = false;
    bool was_finished = false;
};

/// One resource's part in one transaction. It owns the branch, and is the Context that the branch
/// sees.
class Enlistment final : public Context {
public:
    /// What the commit does with the branch.
    enum class Part { reads, commits, decides, prepares };

    Enlistment(TransactionState& owner, ResourceEntry& resource, TransactionId number) noexcept
        : transaction(owner), entry(resource), transaction_id(number) {}

    Enlistment(const Enlistment&) = delete;
    Enlistment& operator=(const Enlistment&) = delete;
    ~Enlistment() { release(); }

    static const Enlistment& of(const Context& context) noexcept {
        return static_cast<const Enlistment&>(context);
    }

    [[nodiscard]] ErrorLocation location() const noexcept;
    /// Begins the branch.
    void begin();
    /// Ends the prepared branch. If the Branch object has been destroyed, this goes through the
    /// resource. Such a resource keeps decisions and never loses a branch, so one that is gone was
    /// finished by recovery.
    BranchEnd finish(Verdict verdict);
    /// Undoes the branch unless it has ended. A failure goes to the transaction's warnings.
    void roll_back() noexcept;
    /// Destroys the branch, which lets go of its connection and its locks.
    void release() noexcept;

    TransactionState& transaction;
    ResourceEntry& entry;
    /// The transaction's id. Outside a transaction, a branch for a single operation has one of its
    /// own.
    const TransactionId transaction_id;

    Part part = Part::reads;
    Identity identity{};
    bool prepared = false;
    /// Whether it is here only to keep the decision. It is then left out of the Outcome.
    bool borrowed = false;
    std::optional<BranchEnd> end{};

    MetBranch met{};

    std::unique_ptr<Branch> branch{};

private:
    bool counts_as_lock_holder_ = false;
};

}  // namespace jtx::detail
