#pragma once

#include <optional>
#include <string>
#include <vector>

#include "state/transaction_state.hpp"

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
    };

    [[nodiscard]] bool is_final() const noexcept {
        return kind == Kind::commit || kind == Kind::roll_back;
    }
    /// Of a final ruling.
    [[nodiscard]] Verdict verdict() const noexcept {
        return kind == Kind::commit ? Verdict::commit : Verdict::roll_back;
    }

    Kind kind;
    std::string reason{};
    /// With `commit`.
    Decision decision{};
    Slot* decider = nullptr;
    /// The branch of this thread that holds the decider's lock, if one does.
    const Enlistment* lock_holder = nullptr;
};

/// Finds a manager's resources by the identities that they store, reading each at most once.
class Deciders {
public:
    explicit Deciders(const Engine& engine);

    /// Null if no resource that answers has this identity.
    Slot* find(Identity identity, Deadline deadline);
    /// The deciders' names in this manager, or else their identities.
    std::string name(const PreparedBranch& label, Deadline deadline);
    /// Waits out the claim, and asks. `asker` is a branch that may not be on the thread's stack.
    Ruling ask(const PreparedBranch& label, Deadline deadline, const Enlistment* asker = nullptr);
    /// Why `find` gave null: `foreign` or `unreachable`.
    [[nodiscard]] Ruling not_found(Identity identity) const;

private:
    struct Keeper {
        Slot* slot;
        bool read = false;
        std::optional<Identity> identity{};
        std::optional<std::string> trouble{};
    };

    Ruling ask_one(TransactionId transaction, Identity identity, Deadline deadline,
                   const Enlistment* asker);

    const Engine& engine_;
    std::vector<Keeper> keepers_;
};

/// Call it while handling a resource's exception. A PartialCommit tells, once, of work that the
/// resource had to leave out: it goes to the error handler, and true is returned.
bool report_if_partial(const Engine& engine, const Slot* slot) noexcept;

/// Resource::repair, where a PartialCommit is reported instead of thrown.
void repair(const Engine& engine, Slot& slot, Deadline deadline);

/// Resource::finish, with its event, and a report if the branch did not end as it was told to.
std::optional<BranchEnd> finish_branch(const Engine& engine, Slot& slot, TransactionId transaction,
                                       Verdict verdict, Deadline deadline);

inline BranchState state_after(Verdict verdict) noexcept {
    return verdict == Verdict::commit ? BranchState::committed : BranchState::rolled_back;
}

}  // namespace jtx::detail
