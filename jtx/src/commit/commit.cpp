#include "commit/commit.hpp"

#include <algorithm>

#include "commit/plan.hpp"
#include "recovery/deciders.hpp"
#include "recovery/auto_recovery.hpp"

namespace jtx::detail {
namespace {

using Part = Enlistment::Part;

// How long the owner asks its decider after a commit that gave no clear answer.
constexpr std::chrono::seconds asking_limit{5};

bool ended_as(const Enlistment& enlistment, BranchState state) noexcept {
    return enlistment.end && enlistment.end->state == state;
}

void warn_pending(Enlistment& enlistment, const std::exception_ptr& cause) noexcept {
    enlistment.unit.warn(Error("it is committed, but pending here until recovery applies it: " +
                                   enlistment.end->detail,
                               cause),
                         enlistment.slot.name);
}

// Commits in one step. Returns what went wrong, and leaves `end` empty if nothing committed.
std::exception_ptr commit_directly(Enlistment& enlistment) noexcept {
    const auto started = enlistment.unit.engine().stopwatch();
    std::exception_ptr failure;
    const auto end_as = [&](BranchState state) {
        enlistment.end = {state, message_of(std::current_exception())};
        schedule_recovery(enlistment.unit.engine(), enlistment.slot);
        return resource_failure(enlistment.place());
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
        return resource_failure(enlistment.place());
    }
    enlistment.unit.emit(EventKind::commit, started, enlistment.slot.name,
                         to_string(enlistment.end->state));
    return failure;
}

// Prepared branches go before their decider: none is then seen without its claim.
void roll_back_rest(Unit& unit) noexcept {
    unit.deadline_lifted = true;
    for (const bool deciding : {false, true}) {
        std::for_each(unit.enlistments.rbegin(), unit.enlistments.rend(), [&](const auto& one) {
            if ((one->part == Part::decides) == deciding) {
                one->roll_back();
            }
        });
    }
}

Outcome release_branches(Unit& unit, Status status) noexcept {
    std::for_each(unit.enlistments.rbegin(), unit.enlistments.rend(),
                  [](const auto& enlistment) { enlistment->branch.reset(); });
    unit.set_status(status);
    Outcome outcome{unit.status()};
    for (const auto& one : unit.enlistments) {
        if (unit.transactional && !one->borrowed && one->end) {
            const bool shares_fate = one->part == Part::reads && status == Status::committed;
            outcome.resources.push_back({one->slot.name,
                                         shares_fate ? BranchState::committed : one->end->state,
                                         one->end->detail});
        }
    }
    return outcome;
}

class Commit {
public:
    explicit Commit(Unit& unit) noexcept : unit_(unit) {}

    Ending run() noexcept {
        try {
            unit_.advance(Status::preparing);
            plan_ = plan_commit(unit_);
            take_obsolete_decisions();
            check();
            claim();
            prepare();
            unit_.check(*frame_of(unit_));
            unit_.advance(Status::committing);
        } catch (...) {
            fail(resource_failure(unit_.place(concerned_)), concerned_);
            return conclude();
        }
        // ---- The point of no return is the first commit that succeeds. With a decider and no
        // ---- other writer that cannot prepare, that commit decides everything.
        if (commit_those_that_cannot_decide() && decide()) {
            finish();
        }
        return conclude();
    }

private:
    template <class Step>
    void for_each(Part part, const Step& step) {
        for (const auto& enlistment : unit_.enlistments) {
            if (enlistment->part == part) {
                concerned_ = enlistment->slot.name;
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

    void take_obsolete_decisions() {
        if (plan_.decider != nullptr) {
            obsolete_ = take_forgettable(unit_.engine(), plan_.decider->slot, unit_.deadline);
        }
    }

    void check() {
        if (plan_.writers == 0 && unit_.isolation < Isolation::repeatable_read) {
            return;
        }
        // A decider commits after all others that cannot prepare.
        const auto plain = std::ranges::find(unit_.enlistments, Part::commits, &Enlistment::part);
        const auto* first = plain != unit_.enlistments.end() ? plain->get() : plan_.decider;
        for (const auto& one : unit_.enlistments) {
            concerned_ = one->slot.name;
            one->branch->check(one->part == Part::reads      ? NextStep::release
                               : one->part == Part::prepares ? NextStep::prepare
                               : one.get() == first          ? NextStep::commit_first
                                                             : NextStep::commit_in_turn);
        }
        concerned_ = {};
    }

    void claim() {
        for_each(Part::decides, [&](Enlistment& decider) {
            const auto started = unit_.engine().stopwatch();
            Decision decision{unit_.id};
            for (const auto& other : unit_.enlistments) {
                if (other->part == Part::prepares) {
                    decision.branches.push_back(other->identity);
                }
            }
            decider.branch->claim(decision, obsolete_);
            unit_.emit(EventKind::claim, started, decider.slot.name);
        });
    }

    void prepare() {
        if (plan_.writers < 2) {
            return;
        }
        PreparedBranch label{unit_.id, {}, unit_.engine().options().node};
        if (plan_.decider != nullptr) {
            label.deciders = {plan_.decider->identity};
        }
        for_each(Part::prepares, [&](Enlistment& enlistment) {
            const auto started = unit_.engine().stopwatch();
            enlistment.prepared = enlistment.branch->prepare(label) == Vote::prepared;
            if (!enlistment.prepared) {
                enlistment.part = Part::reads;
                enlistment.end = {BranchState::rolled_back};
            }
            unit_.emit(EventKind::prepare, started, enlistment.slot.name,
                       enlistment.prepared ? "prepared" : "read_only");
        });
        unit_.advance(Status::prepared);
    }

    bool commit_one(Enlistment& enlistment) noexcept {
        const auto failure = commit_directly(enlistment);
        if (failure && !enlistment.end) {
            enlistment.roll_back();
            enlistment.end = {
                unit_.deadline_lifted ? BranchState::failed : BranchState::rolled_back,
                message_of(failure)};
        }
        unit_.deadline_lifted = true;
        if (failure) {
            fail(failure, enlistment.slot.name);
        }
        return !failure;
    }

    bool commit_those_that_cannot_decide() noexcept {
        return std::ranges::all_of(unit_.enlistments, [&](const auto& enlistment) {
            return enlistment->part != Part::commits || commit_one(*enlistment);
        });
    }

    bool decide() noexcept {
        const bool others_committed = unit_.deadline_lifted;
        if (plan_.decider == nullptr || commit_one(*plan_.decider)) {
            unit_.deadline_lifted = true;
            return true;
        }
        return ended_as(*plan_.decider, BranchState::unknown) && ask_decider(others_committed);
    }

    // Only the record can tell now. Returns whether there are branches left to finish.
    bool ask_decider(bool others_committed) noexcept {
        auto& decider = *plan_.decider;
        give_up_locks();
        try {
            const bool recorded =
                decider.slot.resource->ask(unit_.id, decider.identity, after(asking_limit))
                    .has_value();
            if (recorded || was_finished_by_others()) {
                repair(unit_.engine(), decider.slot, after(asking_limit));
                decider.end = {BranchState::committed};
                failure_ = nullptr;
                return recorded;
            }
            decider.end->state = others_committed ? BranchState::failed : BranchState::rolled_back;
            failure_ = std::make_exception_ptr(
                located(ResourceError("the commit failed: " + decider.end->detail, 0, failure_),
                        decider.place()));
        } catch (...) {
            for_each(Part::prepares, [&](Enlistment& enlistment) {
                enlistment.end = {BranchState::unknown, "left to recovery"};
                schedule_recovery(unit_.engine(), enlistment.slot);
            });
        }
        return false;
    }

    // Asking waits for the claim, and the decider's next holder may wait for the other locks.
    void give_up_locks() noexcept {
        plan_.decider->branch.reset();
        for (const auto& other : unit_.enlistments) {
            if (other->branch && other->branch->blocks_asking()) {
                if (!other->prepared) {
                    other->roll_back();
                }
                other->branch.reset();
            }
        }
    }

    // A record is also missing once recovery has finished all its branches and swept it. Rolling
    // back tells which it is: a branch is still there, or knows how it ended. Throws if none does.
    bool was_finished_by_others() {
        for (const auto& one : unit_.enlistments) {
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
                schedule_recovery(unit_.engine(), enlistment.slot);
                warn_pending(enlistment, nullptr);
            } else {
                finish_one(enlistment);
                waiting = ended_as(enlistment, BranchState::pending);
            }
        });
        if (plan_.decider != nullptr && !waiting) {
            Finished finished{unit_.id, {}};
            for_each(Part::prepares,
                     [&](Enlistment& one) { finished.holders.push_back(&one.slot); });
            note_finished(plan_.decider->slot, std::move(finished));
            obsolete_.clear();
        }
    }

    void finish_one(Enlistment& enlistment) noexcept {
        const auto started = unit_.engine().stopwatch();
        try {
            enlistment.end = enlistment.finish(Verdict::commit);
            if (!ended_as(enlistment, BranchState::committed)) {
                fail(nullptr, enlistment.slot.name);
            }
        } catch (...) {
            const auto cause = resource_failure(enlistment.place());
            schedule_recovery(unit_.engine(), enlistment.slot);
            if (plan_.decider != nullptr) {
                enlistment.end = {BranchState::pending, message_of(cause)};
                warn_pending(enlistment, cause);
            } else {
                enlistment.end = {BranchState::unknown, message_of(cause)};
                fail(cause, enlistment.slot.name);
            }
        }
        unit_.emit(EventKind::commit, started, enlistment.slot.name,
                   to_string(enlistment.end->state));
    }

    [[nodiscard]] bool some_writer(BranchState state) const noexcept {
        return std::ranges::any_of(unit_.enlistments, [&](const auto& enlistment) {
            return enlistment->part != Part::reads && ended_as(*enlistment, state);
        });
    }

    Ending conclude() noexcept {
        if (failure_ && !some_writer(BranchState::committed) &&
            !some_writer(BranchState::unknown)) {
            unit_.set_status(Status::rolling_back);
        }
        roll_back_rest(unit_);
        if (!obsolete_.empty()) {
            put_back_forgettable(plan_.decider->slot, obsolete_);
        }
        const bool unknown = some_writer(BranchState::unknown);
        const bool kept = some_writer(BranchState::committed) || some_writer(BranchState::pending);
        const bool lost = some_writer(BranchState::rolled_back);
        if (!unknown && !some_writer(BranchState::failed) && !(kept && lost)) {
            if (!lost && !failure_) {
                return {release_branches(unit_, Status::committed)};
            }
            if (!failure_) {
                failure_ = std::make_exception_ptr(
                    located(ResourceError("its prepared branches were rolled back from outside"),
                            unit_.place(culprit_)));
            }
            return {release_branches(unit_, Status::rolled_back), failure_};
        }
        auto outcome = release_branches(unit_, Status::unknown);
        const auto message = "the commit ended as " + to_string(outcome);
        const auto place = unit_.place(culprit_);
        auto failure = unknown ? std::make_exception_ptr(
                                     located(OutcomeUnknown(message, outcome, failure_), place))
                               : std::make_exception_ptr(
                                     located(PartialCommit(message, outcome, failure_), place));
        return {std::move(outcome), std::move(failure)};
    }

    Unit& unit_;
    Plan plan_;
    std::vector<TransactionId> obsolete_;
    std::string_view concerned_;  // the resource being called
    std::exception_ptr failure_;  // the first
    std::string_view culprit_;
};

}  // namespace

Ending commit_branches(Unit& unit) noexcept {
    if (unit.enlistments.empty() && unit.try_advance(Status::committed)) {
        return {{Status::committed}};
    }
    return Commit(unit).run();
}

Outcome roll_back_branches(Unit& unit) noexcept {
    unit.set_status(Status::rolling_back);
    roll_back_rest(unit);
    return release_branches(unit, Status::rolled_back);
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
        std::rethrow_exception(resource_failure(enlistment.place()));
    }
    enlistment.unit.check(*frame_of(enlistment.unit), enlistment.slot.name);
    if (const auto failure = commit_directly(enlistment)) {
        std::rethrow_exception(failure);
    }
}

}  // namespace jtx::detail
