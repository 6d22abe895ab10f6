#pragma once

#include <exception>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include <jtx/branch_ref.hpp>
#include <jtx/errors.hpp>
#include <jtx/mode.hpp>
#include <jtx/outcome.hpp>
#include <jtx/records.hpp>
#include <jtx/recovery.hpp>
#include <jtx/wait.hpp>

// The contract between jtx and a resource, for the built-in resources and for yours.
//
// A resource type R derives from Resource, is constructed from an aggregate R::Options, and names
// an R::Access that is constructed from a BranchRef. Three functions are required: Resource::begin,
// Branch::commit and Branch::rollback. Traits switches on the rest.
//
// At commit, jtx calls on a branch, after `wrote` and `check`, one of:
//   it only read:       rollback, once the writers have committed
//   it commits alone:   commit
//   it is the decider:  claim, commit
//   it is prepared:     prepare, finish

namespace jtx {

/// The order in which resources commit.
enum class Stage { database, files, queue, other };

/// What a resource can do beyond begin, commit and rollback.
struct Traits {
    Stage stage = Stage::other;
    bool savepoints = false;
    bool prepares = false;
    bool keeps_decisions = false;
    /// Outside a transaction, one branch serves all operations and makes each take effect by
    /// itself; `rollback` ends it. Otherwise jtx gives each operation a branch of its own.
    bool autocommits = false;
};

/// The transaction as one branch sees it. It outlives the branch.
class Context {
public:
    Context(const Context&) = delete;
    Context& operator=(const Context&) = delete;

    [[nodiscard]] TransactionId id() const noexcept;
    /// The transaction's name and id, for messages.
    [[nodiscard]] std::string describe() const;
    /// The manager's node name.
    [[nodiscard]] std::string_view node() const noexcept;
    /// False if the request runs outside a transaction.
    [[nodiscard]] bool in_transaction() const noexcept;
    /// Whether the request comes from `manager.detached()`.
    [[nodiscard]] bool detached() const noexcept;
    /// When a branch that only read is released, `committing` tells that the writers committed.
    [[nodiscard]] Status status() const noexcept;
    [[nodiscard]] Isolation isolation() const noexcept;
    /// Whether the whole transaction is read-only.
    [[nodiscard]] bool read_only() const noexcept;
    /// False also while a read-only request has joined a writing transaction.
    [[nodiscard]] bool may_write() const noexcept;
    /// That of the thread's innermost request; none once anything has committed.
    [[nodiscard]] Deadline deadline() const noexcept;
    /// Whether the manager refuses commits that are not atomic. A branch whose own commit would
    /// not be atomic then throws UsageError from `check`.
    [[nodiscard]] bool atomicity_required() const noexcept;
    /// Whether the commit may call Resource::identify: the transaction may write, and the manager
    /// has another resource with which it could have to commit atomically.
    [[nodiscard]] bool may_need_identity() const noexcept;
    /// Whether someone waits for a lock that this thread holds in another resource, while the
    /// transaction is not yet decided. A branch whose server is silent should then give up early.
    [[nodiscard]] bool holds_up_others() const noexcept;
    /// Whether the transaction has used no other resource so far.
    [[nodiscard]] bool alone() const noexcept;
    /// Whether an operation on this thread would be let in. For guarding a native handle.
    [[nodiscard]] bool usable() const noexcept;
    /// Whether the transaction is this thread's, be it suspended by an inner request, or is
    /// detached and was last used on this thread: waiting for it here would never end.
    [[nodiscard]] bool on_this_thread() const noexcept;

    /// Says that the resource has lost the branch's work: the transaction can only roll back.
    void abandon(const std::exception_ptr& cause) noexcept;
    /// The same, where rolling back to the innermost savepoint, if there is one, mends the branch.
    void abandon_savepoint(const std::exception_ptr& cause) noexcept;
    /// Gives a warning to the manager's error handler.
    void report(const Error& warning) const noexcept;

    /// Call this on meeting a key or path (`what`) that a prepared branch holds, then try again
    /// with the same `wait`. It sleeps while the holder may be alive, and then settles it through
    /// Resource::finish, on this thread. Throws Conflict, SelfDeadlock, Timeout or InDoubt.
    void await(const PreparedBranch& holder, std::string_view what, Wait& wait);
    /// Every resource that could turn out to be the decider. It opens them all, so it is only for
    /// a branch that must fix its label at `begin`.
    [[nodiscard]] std::vector<Identity> possible_deciders();

protected:
    Context() = default;
    ~Context() = default;
};

/// What follows Branch::check.
enum class NextStep {
    release,         ///< Nothing: the branch only read.
    commit_first,    ///< `commit`, before anything else commits; it may do the checking itself.
    commit_in_turn,  ///< `commit`, after another resource's: a failure then is a PartialCommit.
    prepare,         ///< `prepare`, which may do the checking itself.
};

/// How a prepared branch ended: committed, rolled_back, failed or unknown.
struct BranchEnd {
    BranchState state = BranchState::unknown;
    std::string detail{};
};

/// Thrown by Branch::commit when the commit is durable but not yet applied in full. It counts as
/// committed; the branch is `pending` in the Outcome, and jtx calls Resource::repair later.
class Pending : public Error {
public:
    explicit Pending(const std::string& message, std::exception_ptr cause = nullptr);
};

namespace detail {
/// Takes "committed nothing" out of an error. A function that commits several transactions calls
/// this when one fails after the first.
void note_earlier_commit(const Error& error) noexcept;
}  // namespace detail

/// A branch's answer to `prepare`. A read_only branch is over, and gets no further call.
enum class Vote { prepared, read_only };

/// One resource's share of one transaction. Calls come one at a time, though not always from the
/// same thread; those from `check` on do. The destructor gives back the branch's connection and
/// locks, and leaves a prepared branch prepared. The child of a fork() gets no call at all.
class Branch {
public:
    Branch() = default;
    Branch(const Branch&) = delete;
    Branch& operator=(const Branch&) = delete;
    virtual ~Branch() = default;

    /// Commits in one step; after `claim`, durably whatever the resource's own setting is.
    /// Throw OutcomeUnknown if it may have committed, PartialCommit if a part did, and Pending if
    /// the rest will: any other exception promises that nothing did.
    virtual void commit() = 0;
    /// Undoes the branch, also after a failed `check`, `claim`, `prepare` or `commit`. Throw if
    /// anything may be left, such as a prepare whose answer was lost.
    virtual void rollback() = 0;

    /// False if there is nothing to commit.
    [[nodiscard]] virtual bool wrote() { return true; }
    /// Takes the locks that committing needs, until the branch is destroyed, and throws if what
    /// was read has changed or a commit would fail. Called on all branches in commit order, if the
    /// transaction wrote or asked for repeatable_read or more.
    virtual void check(NextStep /*next*/) {}

    /// With Traits::savepoints. Savepoints form a stack; both of the others pop it.
    virtual void set_savepoint();
    virtual void release_savepoint();
    virtual void roll_back_to_savepoint();

    /// With Traits::prepares: why this branch cannot prepare after all, such as a server setting.
    [[nodiscard]] virtual std::optional<std::string> prepare_obstacle() { return std::nullopt; }
    /// Durably stores the branch under `label`, holding what it read or wrote against other
    /// transactions. Every check that can fail happens here at the latest.
    virtual Vote prepare(const PreparedBranch& label);
    /// Ends the prepared branch. Recovery may have done so already: answer as it ended, or
    /// `unknown` if there is no sign of it. An exception leaves it to recovery.
    virtual BranchEnd finish(Verdict verdict);

    /// With Traits::keeps_decisions: stores `decision`, and deletes the `obsolete` ones, atomically
    /// with the coming commit. From now until the branch ends, Resource::ask must wait.
    virtual void claim(const Decision& decision, std::span<const TransactionId> obsolete);
    /// Whether this branch holds a lock that Resource::ask would wait for.
    [[nodiscard]] virtual bool blocks_asking() const noexcept { return false; }
    /// If it does: another transaction's decision, read under that lock and made durable.
    virtual std::optional<Decision> read_decision(TransactionId transaction);

    /// Whether another thread or process waits for a lock that this branch holds. It is asked
    /// while the transaction waits for another resource, and must not wait long itself.
    [[nodiscard]] virtual bool is_awaited() noexcept { return false; }
    /// Called about every 20 ms while this thread waits for a lock in another resource. A branch
    /// can pass that on, so that whoever waits for its own locks finds a cycle.
    virtual void note_waiting_elsewhere() noexcept {}

    /// The transaction leaves its thread, and comes back to one.
    virtual void suspend() {}
    virtual void resume() {}
};

/// A resource's prepared branches, with the identity that it had when they were listed.
struct Listing {
    std::optional<Identity> identity{};
    std::vector<PreparedBranch> branches{};
    /// In a copy of a resource: the transactions whose branches came with it from the original.
    std::vector<TransactionId> copied{};
    /// A description of each commit of this resource alone that Resource::repair has yet to finish.
    std::vector<std::string> half_applied{};
};

/// A database, a root folder or a server. Its constructor opens nothing. Its functions are called
/// from many threads at once. Those that take a Deadline serve recovery: they use connections of
/// their own, bound every wait, and (`identify` aside) create nothing in a resource never used.
class Resource {
public:
    Resource() = default;
    Resource(const Resource&) = delete;
    Resource& operator=(const Resource&) = delete;
    virtual ~Resource() = default;

    /// Begins the real transaction, at the first `use`.
    virtual std::unique_ptr<Branch> begin(Context& context) = 0;

    /// Asked once, by `add`.
    [[nodiscard]] virtual Traits traits() const { return {}; }
    /// Lets go of all connections and files. No branch is open, and no call follows.
    virtual void close() {}
    /// Completes or clears away what a crash left of commits that involved no other resource.
    /// A PartialCommit, for a part that it had to leave out, always reaches the error handler.
    virtual void repair(Deadline /*deadline*/) {}

    /// With Traits::prepares or keeps_decisions: the identity, durably stored first if there is
    /// none. Called for every commit with several writers, so keep it in memory. A copy of a
    /// resource that keeps decisions must get another identity; one that is read-only throws
    /// ReadOnly.
    virtual Identity identify(Deadline deadline);

    /// With Traits::prepares: every prepared branch, whoever made it. Changes nothing. A replica,
    /// which may lack some, gives no identity.
    virtual Listing list_prepared(Deadline deadline);
    /// Ends a prepared branch, or returns nothing if there is no such branch. The calling thread
    /// may be in the middle of committing a branch of this resource.
    virtual std::optional<BranchEnd> finish(TransactionId transaction, Verdict verdict,
                                            Deadline deadline);
    /// Makes durable every finish so far, whichever process did it.
    virtual void flush(Deadline /*deadline*/) {}

    /// With Traits::keeps_decisions: the identity as stored now, if there is one. Changes nothing.
    virtual std::optional<Identity> stored_identity(Deadline deadline);
    /// The committed decisions. Changes nothing.
    virtual std::vector<Decision> list_decisions(Deadline deadline);
    /// Waits until no claim on `transaction` is open, and gives the final answer: a decision that
    /// is durable, or nothing once none can appear, which takes a committed write of its own.
    /// Throws if `decider` is neither the resource's identity nor a former one.
    virtual std::optional<Decision> ask(TransactionId transaction, Identity decider,
                                        Deadline deadline);
    /// Deletes decisions. It need not be durable.
    virtual void forget(std::span<const TransactionId> transactions, Deadline deadline);

    /// The identities that the resource had before it was copied or given a new one. Changes
    /// nothing. Under these, jtx trusts a decision that the resource holds. It trusts the lack of
    /// one only for a branch in Listing::copied, and never takes a branch for finished.
    virtual std::vector<Identity> former_identities(Deadline /*deadline*/) { return {}; }
    /// Durably replaces the identity, and returns the new one. jtx has checked that no branch and
    /// no decision names the old one. By default it throws UsageError.
    virtual Identity renew_identity(Deadline deadline);
};

}  // namespace jtx
