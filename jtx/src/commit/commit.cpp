#include "commit/commit.hpp"

#include <algorithm>

#include "commit/plan.hpp"
#include "recovery/auto_recovery.hpp"
#include "recovery/settle.hpp"
#include "state/in_progress.hpp"

namespace jtx::detail {
namespace {

using Part = Enlistment::Part;

// How long the owner asks its decider after a commit that gave no clear answer.
constexpr std::chrono::seconds asking_limit{5};

bool ended_as(const Enlistment& enlistment, BranchState state) noexcept {
    return enlistment.end && enlistment.end->state == state;
}

void warn_pending(Enlistment& enlistment, const std::exception_ptr& cause) noexcept {
    enlistment.transaction.warn(
        Error("it is pending here until recovery applies it: " + enlistment.end->detail, cause),
        enlistment.entry.name);
}

// Commits in one step. Returns what went wrong, and leaves `end` empty if nothing committed.
std::exception_ptr commit_directly(Enlistment& enlistment) noexcept {
    const auto started = enlistment.transaction.manager().stopwatch();
    std::exception_ptr failure;
    const auto end_as = [&](BranchState state) {
        enlistment.end = {state, message_of(std::current_exception())};
        enlistment.transaction.manager().schedule_recovery(enlistment.entry);
        return resource_failure(enlistment.location());
    };
    try {
        enlistment.branch->commit();
        enlistment.end = {BranchState::committed};
    } catch (const Pending&) {
        warn_pending(enlistment, end_as(BranchState::pending));
    } catch (const PartialCommit&) {
        failure = end_as(BranchState::failed);
    } catch (const OutcomeUnknown&) {
        failure = end_as(BranchState::unknown);
    } catch (...) {
        return resource_failure(enlistment.location());
    }
    enlistment.transaction.emit(EventKind::commit, started, enlistment.entry.name,
                                to_string(enlistment.end->state));
    return failure;
}

// Rolls back the decider last. While its transaction is open, recovery waits and leaves the
// prepared branches alone.
void roll_back_rest(TransactionState& transaction) noexcept {
    transaction.deadline_lifted = true;
    for (const bool deciding : {false, true}) {
        std::for_each(transaction.enlistments.rbegin(), transaction.enlistments.rend(),
                      [&](const auto& one) {
                          if ((one->part == Part::decides) == deciding) {
                              one->roll_back();
                          }
                      });
    }
}

Outcome release_branches(TransactionState& transaction, Status status) noexcept {
    std::for_each(transaction.enlistments.rbegin(), transaction.enlistments.rend(),
                  [](const auto& enlistment) { enlistment->release(); });
    transaction.set_status(status);
    Outcome outcome{transaction.status()};
    for (const auto& one : transaction.enlistments) {
        if (transaction.transactional && !one->borrowed && one->end) {
            const bool shares_fate = one->part == Part::reads && status == Status::committed;
            outcome.resources.push_back({one->entry.name,
                                         shares_fate ? BranchState::committed : one->end->state,
                                         one->end->detail});
        }
    }
    return outcome;
}

class Commit {
public:
    explicit Commit(TransactionState& transaction) noexcept : transaction_(transaction) {}

    Ending run() noexcept {
        try {
            transaction_.advance(Status::preparing);
            plan_ = plan_commit(transaction_);
            if (plan_.writers > 1) {
                in_progress_.emplace(transaction_.id, InProgress::Work::committing);
            }
            check();
            claim();
            prepare();
            transaction_.check(*request_in(transaction_));
            transaction_.advance(Status::committing);
        } catch (...) {
            fail(resource_failure(transaction_.location(concerned_)), concerned_);
            return conclude();
        }
        // ---- The point of no return is the first commit that succeeds. With a decider and no
        // ---- other writer that cannot prepare, that commit decides everything.
        if (commit_those_that_cannot_decide() && decide()) {
            finish();
        }
        auto ending = conclude();
        if (finished_) {
            note_finished(transaction_.manager(), plan_.decider->entry, std::move(*finished_));
        }
        return ending;
    }

private:
    template <class Step>
    void for_each(Part part, const Step& step) {
        for (const auto& enlistment : transaction_.enlistments) {
            if (enlistment->part == part) {
                concerned_ = enlistment->entry.name;
                step(*enlistment);
            }
        }
        concerned_ = {};
    }

    void fail(const std::exception_ptr& failure, std::string_view resource) noexcept {
        if (!failure_) {
            failure_ = failure;
            culprit_ = resource;
        }
    }

    void check() {
        if (plan_.writers == 0 && transaction_.isolation < Isolation::repeatable_read) {
            return;
        }
        // A decider commits after all others that cannot prepare.
        const auto plain =
            std::ranges::find(transaction_.enlistments, Part::commits, &Enlistment::part);
        const auto* first = plain != transaction_.enlistments.end() ? plain->get() : plan_.decider;
        for (const auto& one : transaction_.enlistments) {
            concerned_ = one->entry.name;
            one->branch->check(one->part == Part::reads      ? NextStep::release
                               : one->part == Part::prepares ? NextStep::prepare
                               : one.get() == first          ? NextStep::commit_first
                                                             : NextStep::commit_in_turn);
        }
        concerned_ = {};
    }

    void claim() {
        for_each(Part::decides, [&](Enlistment& decider) {
            const auto started = transaction_.manager().stopwatch();
            Decision decision{transaction_.id};
            for (const auto& other : transaction_.enlistments) {
                if (other->part == Part::prepares) {
                    decision.branches.push_back(other->identity);
                }
            }
            obsolete_ = take_forgettable(decider.entry);
            decider.branch->claim(decision, obsolete_);
            transaction_.emit(EventKind::claim, started, decider.entry.name);
        });
    }

    void prepare() {
        if (plan_.writers < 2) {
            return;
        }
        PreparedBranch label{transaction_.id, {}, transaction_.manager().options().node};
        if (plan_.decider != nullptr) {
            label.deciders = {plan_.decider->identity};
        }
        for_each(Part::prepares, [&](Enlistment& enlistment) {
            const auto started = transaction_.manager().stopwatch();
            enlistment.prepared = enlistment.branch->prepare(label) == Vote::prepared;
            if (!enlistment.prepared) {
                enlistment.part = Part::reads;
                enlistment.end = {BranchState::rolled_back};
            }
            transaction_.emit(EventKind::prepare, started, enlistment.entry.name,
                              enlistment.prepared ? "prepared" : "read_only");
        });
        transaction_.advance(Status::prepared);
    }

    bool commit_one(Enlistment& enlistment) noexcept {
        const auto failure = commit_directly(enlistment);
        if (failure && !enlistment.end) {
            enlistment.roll_back();
            enlistment.end = {
                transaction_.deadline_lifted ? BranchState::failed : BranchState::rolled_back,
                message_of(failure)};
        }
        transaction_.deadline_lifted = true;
        if (failure) {
            fail(failure, enlistment.entry.name);
        } else {
            release(enlistment);
        }
        return !failure;
    }

    // A later resource may be slow or silent, and must not keep this one locked meanwhile.
    void release(Enlistment& enlistment) noexcept {
        enlistment.release();
        if (in_progress_) {
            in_progress_->wake_waiters();
        }
    }

    bool commit_those_that_cannot_decide() noexcept {
        return std::ranges::all_of(transaction_.enlistments, [&](const auto& enlistment) {
            return enlistment->part != Part::commits || commit_one(*enlistment);
        });
    }

    bool decide() noexcept {
        const bool others_committed = transaction_.deadline_lifted;
        if (plan_.decider == nullptr || commit_one(*plan_.decider)) {
            transaction_.deadline_lifted = true;
            return true;
        }
        return ended_as(*plan_.decider, BranchState::unknown) && learn_outcome(others_committed);
    }

    // The decider's commit gave no clear answer, so only its record can tell what happened. Returns
    // whether there are branches left to finish.
    bool learn_outcome(bool others_committed) noexcept {
        auto& decider = *plan_.decider;
        give_up_locks();
        try {
            const bool recorded =
                decider.entry.resource->ask(transaction_.id, decider.identity, after(asking_limit))
                    .has_value();
            if (recorded || was_finished_by_others()) {
                RecoveryTimeouts timeouts(asking_limit, asking_limit);
                repair(transaction_.manager(), decider.entry, timeouts);
                decider.end = {BranchState::committed};
                failure_ = nullptr;
                return recorded;
            }
            decider.end->state = others_committed ? BranchState::failed : BranchState::rolled_back;
            failure_ = std::make_exception_ptr(
                located(ResourceError("the commit failed: " + decider.end->detail, 0, failure_),
                        decider.location()));
        } catch (...) {
            for_each(Part::prepares, [&](Enlistment& enlistment) {
                enlistment.end = {BranchState::unknown, "left to recovery"};
                transaction_.manager().schedule_recovery(enlistment.entry);
            });
        }
        return false;
    }

    // Asking waits for the decider's lock. Whoever gets that lock next may in turn wait for this
    // transaction's other locks, so those are given up too.
    void give_up_locks() noexcept {
        plan_.decider->release();
        for (const auto& other : transaction_.enlistments) {
            if (other->branch && other->branch->blocks_asking()) {
                if (!other->prepared) {
                    other->roll_back();
                }
                other->release();
            }
        }
    }

    // A record is also missing if recovery has committed all the branches and deleted it. Trying to
    // roll a branch back tells the two cases apart: the branch is still there, or its resource
    // knows how it ended. Throws if no resource knows.
    bool was_finished_by_others() {
        for (const auto& one : transaction_.enlistments) {
            if (one->part != Part::prepares) {
                continue;
            }
            auto end = one->finish(Verdict::roll_back);
            if (end.state == BranchState::rolled_back) {
                one->end = std::move(end);
                return false;
            }
            if (end.state != BranchState::unknown) {
                for_each(Part::prepares,
                         [](Enlistment& each) { each.end = {BranchState::committed}; });
                one->end = std::move(end);
                return true;
            }
        }
        throw OutcomeUnknown("neither a record nor a branch is left");
    }

    void finish() noexcept {
        // Once a branch is pending the later ones wait too, so that they appear in order.
        bool waiting = plan_.decider != nullptr && ended_as(*plan_.decider, BranchState::pending);
        for_each(Part::prepares, [&](Enlistment& enlistment) {
            if (waiting) {
                enlistment.end = {BranchState::pending, "it waits for a resource before it"};
                transaction_.manager().schedule_recovery(enlistment.entry);
                warn_pending(enlistment, nullptr);
            } else {
                finish_one(enlistment);
                release(enlistment);
                waiting = ended_as(enlistment, BranchState::pending);
            }
        });
        if (plan_.decider != nullptr && !waiting) {
            auto& finished = finished_.emplace(Finished{transaction_.id, {}});
            for_each(Part::prepares,
                     [&](Enlistment& one) { finished.holders.push_back(&one.entry); });
            obsolete_.clear();
        }
    }

    void finish_one(Enlistment& enlistment) noexcept {
        const auto started = transaction_.manager().stopwatch();
        try {
            enlistment.end = enlistment.finish(Verdict::commit);
            if (!ended_as(enlistment, BranchState::committed)) {
                fail(nullptr, enlistment.entry.name);
            }
        } catch (...) {
            const auto cause = resource_failure(enlistment.location());
            transaction_.manager().schedule_recovery(enlistment.entry);
            if (plan_.decider != nullptr) {
                enlistment.end = {BranchState::pending, message_of(cause)};
                warn_pending(enlistment, cause);
            } else {
                enlistment.end = {BranchState::unknown, message_of(cause)};
                fail(cause, enlistment.entry.name);
            }
        }
        transaction_.emit(EventKind::commit, started, enlistment.entry.name,
                          to_string(enlistment.end->state));
    }

    [[nodiscard]] bool some_writer(BranchState state) const noexcept {
        return std::ranges::any_of(transaction_.enlistments, [&](const auto& enlistment) {
            return enlistment->part != Part::reads && ended_as(*enlistment, state);
        });
    }

    Ending conclude() noexcept {
        if (failure_ && !some_writer(BranchState::committed) &&
            !some_writer(BranchState::unknown)) {
            transaction_.set_status(Status::rolling_back);
        }
        roll_back_rest(transaction_);
        if (!obsolete_.empty()) {
            add_forgettable(plan_.decider->entry, obsolete_);
        }
        const bool unknown = some_writer(BranchState::unknown);
        const bool kept = some_writer(BranchState::committed) || some_writer(BranchState::pending);
        const bool lost = some_writer(BranchState::rolled_back);
        if (!unknown && !some_writer(BranchState::failed) && !(kept && lost)) {
            if (!lost && !failure_) {
                return {release_branches(transaction_, Status::committed)};
            }
            if (!failure_) {
                failure_ = std::make_exception_ptr(
                    located(ResourceError("its prepared branches were rolled back from outside"),
                            transaction_.location(culprit_)));
            }
            return {release_branches(transaction_, Status::rolled_back), failure_};
        }
        auto outcome = release_branches(transaction_, Status::unknown);
        const auto message = "the commit ended as " + to_string(outcome);
        const auto location = transaction_.location(culprit_);
        auto failure = unknown ? std::make_exception_ptr(
                                     located(OutcomeUnknown(message, outcome, failure_), location))
                               : std::make_exception_ptr(
                                     located(PartialCommit(message, outcome, failure_), location));
        return {std::move(outcome), std::move(failure)};
    }

    TransactionState& transaction_;
    Plan plan_;
    std::optional<InProgress> in_progress_;
    std::vector<TransactionId> obsolete_;  // earlier decisions, which this commit deletes
    std::optional<Finished> finished_;     // its own, once no branch needs it
    std::string_view concerned_;           // the resource being called
    std::exception_ptr failure_;           // the first
    std::string_view culprit_;
};

}  // namespace

Ending commit_branches(TransactionState& transaction) noexcept {
    if (transaction.enlistments.empty() && transaction.try_advance(Status::committed)) {
        return {{Status::committed}};
    }
    return Commit(transaction).run();
}

Outcome roll_back_branches(TransactionState& transaction) noexcept {
    transaction.set_status(Status::rolling_back);
    roll_back_rest(transaction);
    return release_branches(transaction, Status::rolled_back);
}

void commit_alone(Enlistment& enlistment) {
    try {
        if (!enlistment.branch->wrote()) {
            enlistment.roll_back();
            return;
        }
        enlistment.part = Part::commits;
        enlistment.branch->check(NextStep::commit_first);
    } catch (...) {
        std::rethrow_exception(resource_failure(enlistment.location()));
    }
    enlistment.transaction.check(*request_in(enlistment.transaction), enlistment.entry.name);
    if (const auto failure = commit_directly(enlistment)) {
        std::rethrow_exception(failure);
    }
}

}  // namespace jtx::detail
