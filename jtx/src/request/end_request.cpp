#include <algorithm>

#include <jtx/pool.hpp>

#include "operation/await.hpp"
#include "commit/commit.hpp"
#include "request/requests.hpp"
#include "request/savepoints.hpp"
#include "recovery/auto_recovery.hpp"

namespace jtx::detail {
namespace {

using Turn = std::unique_lock<std::recursive_mutex>;

// Detaches a unit whose branches are gone, and only then calls the user's code.
void conclude(Unit& unit, Turn turn, const Outcome& outcome) noexcept {
    auto& engine = unit.engine();
    settle_postponed(unit);
    if (unit.transactional) {
        unit.emit(outcome.status == Status::rolled_back ? EventKind::rollback : EventKind::commit,
                  unit.started, {}, to_string(outcome.status));
    }
    const auto hooks =
        unit.hooks.count() > 0 ? std::optional(std::exchange(unit.hooks, {})) : std::nullopt;
    const auto warnings = std::exchange(unit.warnings, {});
    const bool has_values = !unit.values.empty();
    unit.end();
    turn.unlock();
    innermost(engine);

    for (const auto& warning : warnings) {
        engine.report(warning);
    }
    if (hooks) {
        hooks->run_after(outcome, [&](const std::exception_ptr& cause) {
            engine.report(
                located(Error("a hook threw after the transaction had ended as " +
                                  std::string(to_string(outcome.status)) + ": " + message_of(cause),
                              cause),
                        unit.place()));
        });
    }
    if (has_values) {
        turn.lock();
        const auto values = std::exchange(unit.values, {});
        turn.unlock();
    }
    // A resource that has just failed is not tried again at once.
    if (warnings.empty() && outcome.status != Status::unknown) {
        recover_if_due(engine, outcome.status == Status::committed ? no_deadline : unit.deadline);
    }
}

Outcome roll_back_unit(Unit& unit) noexcept {
    Turn turn(unit.turn);
    auto outcome = roll_back_branches(unit);
    conclude(unit, std::move(turn), outcome);
    return outcome;
}

bool is_innermost(const Unit& unit, std::uint64_t request) noexcept {
    const auto* frame = innermost(unit.engine());
    return frame != nullptr && frame->unit.get() == &unit && frame->request == request;
}

// Hooks run outside the turn, so that they may work with other threads.
void run_hooks_before_commit(Unit& unit, Turn& turn) {
    while (true) {
        if (!is_innermost(unit, 0)) {
            unit.fail(UsageError("a before-commit hook left a request open"));
        }
        if (unit.engine().closed()) {
            unit.fail(UsageError("the manager is gone, so the transaction can only roll back"));
        }
        if (unit.transactional) {
            unit.check(*frame_of(unit));
        }
        const auto hook = unit.hooks.take_before_commit();
        if (!hook) {
            return;
        }
        turn.unlock();
        hook();
        turn.lock();
    }
}

Outcome commit_unit(Unit& unit) {
    Turn turn(unit.turn);
    unit.committing = true;
    try {
        run_hooks_before_commit(unit, turn);
    } catch (...) {
        turn = {};
        roll_back_unit(unit);
        throw;
    }
    auto ending = unit.transactional ? commit_branches(unit) : Ending{roll_back_branches(unit)};
    conclude(unit, std::move(turn), ending.outcome);
    if (ending.failure) {
        std::rethrow_exception(ending.failure);
    }
    return std::move(ending.outcome);
}

void end_savepoint(Unit& unit, Verdict verdict) noexcept {
    const Turn turn(unit.turn);
    // Off the stack first: the request's own deadline does not bound its clean-up.
    const auto frame = pop(unit.engine());
    const auto started = unit.savepoints[frame.level - 1].started;
    if (verdict == Verdict::commit) {
        release_savepoint(unit, frame.level);
    } else {
        roll_back_to_savepoint(unit, frame.level);
    }
    unit.engine().emit({verdict == Verdict::commit ? EventKind::commit : EventKind::rollback,
                        unit.id,
                        frame.name,
                        {},
                        "savepoint",
                        {},
                        frame.depth},
                       started);
}

void leave_joined(Unit& unit) noexcept {
    if (pop(unit.engine()).role == Role::guest) {
        unit.remove_guest();
    }
}

// The child of a fork() lets go of the parent's unit without touching its branches.
void disown(Unit& unit, std::uint64_t request, Role role) noexcept {
    std::erase_if(thread_frames(), [&](const Frame& frame) {
        return frame.unit.get() == &unit && frame.request == request;
    });
    if (role == Role::opener && !unit.ended()) {
        for (const auto& enlistment : unit.enlistments) {
            keep_forever(enlistment->branch.release());
        }
        unit.end();
    }
}

}  // namespace

void require_turn_to_end(Unit& unit, std::uint64_t request, Verdict verdict) {
    const auto turn = unit.take_turn();
    if (!is_innermost(unit, request)) {
        unit.fail(UsageError(frame_of(unit, request) != nullptr
                                 ? "a request that was made inside this one is still open"
                             : unit.parked ? "the request is suspended; resume it first"
                                           : "the request belongs to another thread"));
    }
    const auto role = peek(unit.engine())->role;
    if (role != Role::joiner && unit.operations > (role == Role::savepoint ? unit.streams : 0)) {
        unit.fail(UsageError("the request cannot end in the middle of an operation"));
    }
    if (role == Role::opener && unit.committing) {
        unit.fail(UsageError("the request is already committing"));
    }
    if (role == Role::opener && verdict == Verdict::commit && unit.has_guests()) {
        unit.fail(UsageError("it cannot commit while other threads are attached"));
    }
}

Outcome commit_request(Unit& unit, OwnMark own_mark) {
    const auto& frame = *peek(unit.engine());
    const bool quietly = frame.asked_for_rollback && own_mark == OwnMark::rolls_back_quietly;
    if (frame.role == Role::opener) {
        return quietly ? roll_back_unit(unit) : commit_unit(unit);
    }
    if (quietly) {
        roll_back_request(unit, nullptr);
        return {unit.status()};
    }
    const bool nested = frame.role == Role::savepoint;
    try {
        if (unit.transactional && (nested || has_passed(frame.deadline))) {
            unit.check(frame);
        }
    } catch (...) {
        roll_back_request(unit, std::current_exception());
        throw;
    }
    if (!nested) {
        leave_joined(unit);
        return {unit.status()};
    }
    end_savepoint(unit, Verdict::commit);
    if (const auto mark = unit.first_mark()) {
        std::rethrow_exception(mark);
    }
    return {unit.status()};
}

void roll_back_request(Unit& unit, const std::exception_ptr& cause) noexcept {
    const auto& frame = *peek(unit.engine());
    if (frame.role == Role::opener) {
        roll_back_unit(unit);
    } else if (frame.role == Role::savepoint) {
        end_savepoint(unit, Verdict::roll_back);
    } else {
        unit.mark({describe_request(frame), cause ? message_of(cause) : "it ended without a commit",
                   cause, frame.level});
        leave_joined(unit);
    }
}

void abandon_request(Unit& unit, std::uint64_t request, Role role,
                     const std::exception_ptr& cause) noexcept {
    try {
        if (unit.inherited() || unit.ended() || unit.is_dropped(request)) {
            end_out_of_turn(unit, request, role, {}, false);
            return;
        }
        require_turn_to_end(unit, request, Verdict::roll_back);
        roll_back_request(unit, cause);
    } catch (const UsageError& error) {
        end_out_of_turn(unit, request, role, error.message(), true);
    }
}

void roll_back_if_dropped(Unit& unit) noexcept {
    if (!unit.is_dropped(0) || unit.inherited()) {
        return;
    }
    // A commit in progress finds the mark by itself.
    if (Turn turn(unit.turn); !unit.ended() && !unit.committing && unit.operations == 0) {
        const auto outcome = roll_back_branches(unit);
        conclude(unit, std::move(turn), outcome);
    }
}

void end_out_of_turn(Unit& unit, std::uint64_t request, Role role, std::string_view why,
                     bool is_misuse) noexcept {
    if (unit.inherited()) {
        disown(unit, request, role);
        return;
    }
    if (unit.ended()) {
        unit.drop(request);
    } else if (unit.drop(request)) {
        unit.mark({"a request that ended out of turn", std::string(why)});
        if (role == Role::guest) {
            unit.remove_guest();
        }
        roll_back_if_dropped(unit);
        if (is_misuse) {
            unit.engine().report(located(
                UsageError("a request ended out of turn, so all rolls back: " + std::string(why)),
                unit.place()));
        }
    }
    innermost(unit.engine());
}

}  // namespace jtx::detail
