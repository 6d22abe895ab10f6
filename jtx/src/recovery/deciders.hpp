#pragma once

#include <chrono>
#include <string>

#include "recovery/resource_finder.hpp"
#include "state/transaction_state.hpp"

// Asking a prepared branch's decider whether its transaction committed.

namespace jtx::detail {

/// How long a branch with no decider is left to its owner, before it is rolled back.
inline constexpr std::chrono::seconds undecided_grace{1};

/// The answer to "was this transaction committed?".
struct Ruling {
    enum class Kind {
        commit,
        roll_back,
        foreign,      ///< The decider is none of this manager's resources.
        unreachable,  ///< It may be one that does not answer.
        busy,         ///< Asking took too long.
        own_lock,     ///< There is no record, and this thread holds the lock that asking takes.
        locked_here,  ///< A detached transaction that this thread used last holds that lock.
    };

    [[nodiscard]] bool is_final() const noexcept {
        return kind == Kind::commit || kind == Kind::roll_back;
    }
    /// Only for a final ruling.
    [[nodiscard]] Verdict verdict() const noexcept {
        return kind == Kind::commit ? Verdict::commit : Verdict::roll_back;
    }

    Kind kind;
    std::string reason{};
    /// The record, if the kind is `commit`.
    Decision decision{};
    /// The resource that has the record, or that could not be asked.
    ResourceEntry* decider = nullptr;
    /// The branch of this thread that holds the decider's lock, if one does.
    const Enlistment* lock_holder = nullptr;
    /// A copy of the decider lacks the record. What follows from that differs from branch to
    /// branch.
    bool only_for_this_branch = false;
};

/// Waits until the owner's claim is gone, and asks. `asker` is a branch of this thread that may not
/// be on the thread's stack.
Ruling ask_decider(ResourceFinder& finder, const BranchInResource& holder,
                   const Enlistment* asker = nullptr);

/// Why a decider that was not found cannot be asked: `foreign` or `unreachable`.
Ruling decider_missing(Identity decider, const ResourceFinder::Match& match);
/// The ruling for a branch that did not come with the copy of its decider.
Ruling only_a_copy(const ResourceEntry& copy);

/// Call it while handling a resource's exception. A PartialCommit tells, once, of work that the
/// resource had to leave out: it goes to the error handler, and true is returned.
bool report_if_partial(const ManagerState& manager, const ResourceEntry* entry) noexcept;

}  // namespace jtx::detail
