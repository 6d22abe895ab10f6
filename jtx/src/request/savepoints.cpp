#include "request/savepoints.hpp"

namespace jtx::detail {
namespace {

void call_or_abandon(Enlistment& enlistment, void (Branch::*step)()) noexcept {
    try {
        (*enlistment.branch.*step)();
    } catch (...) {
        enlistment.abandon(resource_failure(enlistment.place()));
    }
}

// Ends the savepoint, and any above it that a request ended out of turn has left.
void end_savepoint(Unit& unit, std::size_t level, void (Branch::*step)()) noexcept {
    for (; unit.savepoints.size() >= level; unit.savepoints.pop_back()) {
        for (const auto& enlistment : unit.enlistments) {
            // A doomed unit's resources may have lost their savepoints, and need none.
            if (!unit.marked_for_good()) {
                call_or_abandon(*enlistment, step);
            }
        }
    }
}

}  // namespace

void require_savepoints(const Unit& unit, const Slot& slot) {
    if (!slot.traits.savepoints) {
        unit.fail(PropagationError("a nested request needs savepoints, and this resource has none"),
                  slot.name);
    }
}

std::size_t set_savepoint(Unit& unit, std::uint64_t request) {
    if (unit.has_guests()) {
        unit.fail(PropagationError(
            "a nested request could undo the work of the other threads that are attached"));
    }
    if (unit.operations > unit.streams) {
        unit.fail(UsageError("a nested request cannot start in the middle of an operation"));
    }
    for (const auto& enlistment : unit.enlistments) {
        require_savepoints(unit, enlistment->slot);
    }
    unit.savepoints.push_back({request, unit.hooks.count(), unit.engine().stopwatch()});
    for (auto next = unit.enlistments.begin(); next != unit.enlistments.end(); ++next) {
        try {
            (*next)->branch->set_savepoint();
        } catch (...) {
            const auto failure = resource_failure((*next)->place());
            for (auto done = unit.enlistments.begin(); done != next; ++done) {
                call_or_abandon(**done, &Branch::release_savepoint);
            }
            unit.savepoints.pop_back();
            std::rethrow_exception(failure);
        }
    }
    return unit.savepoints.size();
}

void note_guest(Unit& unit, std::uint64_t host) {
    const auto turn = unit.take_turn();
    for (auto& savepoint : unit.savepoints) {
        savepoint.covers_outsider |= host < savepoint.request;
    }
}

void release_savepoint(Unit& unit, std::size_t level) noexcept {
    end_savepoint(unit, level, &Branch::release_savepoint);
}

void roll_back_to_savepoint(Unit& unit, std::size_t level) noexcept {
    if (has_passed(unit.deadline)) {
        unit.mark({"its timeout", "the timeout has passed"});
    }
    if (unit.has_guests() || unit.savepoints[level - 1].covers_outsider) {
        unit.mark({"a nested request", "its rollback undid the work of an attached thread"});
    }
    const auto hooks = unit.savepoints[level - 1].hooks;
    end_savepoint(unit, level, &Branch::roll_back_to_savepoint);
    unit.hooks.drop_since(hooks);
    if (!unit.marked_for_good()) {
        unit.lift_marks(level);
    }
}

}  // namespace jtx::detail
