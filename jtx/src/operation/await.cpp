#include "operation/await.hpp"

#include "recovery/deciders.hpp"
#include "recovery/auto_recovery.hpp"

namespace jtx {
namespace detail {
namespace {

using namespace std::chrono_literals;
using Kind = Ruling::Kind;

// A live owner finishes its branch well within this, so asking is rare.
constexpr auto owner_grace = 10ms;
constexpr auto postponed_limit = 5s;
constexpr auto clearing_limit = 250ms;

// The owner seems dead, so its other branches and its record are left as well.
void clear_up_after(Engine& engine, const Holder& holder, const Ruling& ruling, Deadline deadline) {
    bool in_order = true;
    for (auto* slot : engine.slots()) {
        const bool may_hold = ruling.kind == Kind::commit
                                  ? slot->may_hold(ruling.decision) && in_order &&
                                        slot->traits.stage >= holder.slot->traits.stage
                                  : slot->traits.prepares;
        try {
            if (may_hold && slot != holder.slot) {
                finish_branch(engine, *slot, holder.label.transaction, ruling.verdict(),
                              std::min(after(clearing_limit), deadline));
            }
        } catch (...) {
            in_order = false;
        }
        if (slot == ruling.decider || slot == holder.slot || !in_order) {
            schedule_recovery(engine, *slot);
        }
    }
}

void apply(Engine& engine, const Holder& holder, const Ruling& ruling, Deadline deadline) {
    const auto transaction = holder.label.transaction;
    for (auto* earlier : engine.slots()) {
        if (ruling.kind != Kind::commit || earlier->traits.stage >= holder.slot->traits.stage) {
            break;
        }
        if (earlier == ruling.decider && ruling.lock_holder == nullptr) {
            repair(engine, *earlier, deadline);
        } else if (ruling.decision.branches.size() > 1 && earlier->may_hold(ruling.decision)) {
            finish_branch(engine, *earlier, transaction, Verdict::commit, deadline);
        }
    }
    if (finish_branch(engine, *holder.slot, transaction, ruling.verdict(), deadline)) {
        clear_up_after(engine, holder, ruling, deadline);
    }
}

[[noreturn]] void give_way(Enlistment& self, const Holder& holder, const Ruling& ruling,
                           const std::string& held) {
    if (&ruling.lock_holder->unit != &self.unit) {
        throw SelfDeadlock(held + ", and " + ruling.reason);
    }
    self.unit.unsettled = holder;
    const auto conflict = std::make_exception_ptr(
        Conflict(held + ", which is settled when this one has rolled back"));
    self.abandon(conflict);
    std::rethrow_exception(conflict);
}

void await(Enlistment& self, const PreparedBranch& label, std::string_view what, Wait& wait) {
    const auto over = wait.end();
    const auto now = Clock::now();
    if (std::exchange(self.awaited, label.transaction) != label.transaction) {
        self.awaited_since = now;
    }
    const auto waited = now - self.awaited_since;
    const auto holder_name = "the prepared transaction " + to_string(label.transaction);
    const auto awaited = std::string(what) + ", which " + holder_name + " holds";
    if (waited < (label.deciders.empty() ? undecided_grace : owner_grace) && now < over) {
        wait.pause(awaited);
        return;
    }
    if (label.deciders.empty() && waited < undecided_grace) {
        wait.check(awaited);
        return;
    }

    // Asking goes in growing slices, since the owner may finish while the decider is busy.
    auto& engine = self.unit.engine();
    const Holder holder{&self.slot, label};
    const auto slice = std::min(now + std::max<Clock::duration>(waited, 50ms), self.deadline());
    auto ruling = Deciders(engine).ask(label, slice, &self);
    const auto held = std::string(what) + " is held by " + holder_name;
    if (ruling.kind == Kind::own_lock) {
        give_way(self, holder, ruling, held);
    }
    if (ruling.is_final()) {
        try {
            apply(engine, holder, ruling, self.deadline());
            // A branch that outlives its finish must not keep the caller spinning.
            if (std::exchange(self.settled, label.transaction) != label.transaction) {
                return;
            }
        } catch (const SelfDeadlock&) {
            throw;
        } catch (...) {
            ruling = {Kind::unreachable,
                      "it cannot be finished: " + message_of(std::current_exception())};
        }
    }
    try {
        wait.pause(awaited);
    } catch (const Conflict&) {
        if (ruling.kind == Kind::foreign || ruling.kind == Kind::unreachable) {
            throw InDoubt(held + ", and " + ruling.reason, label.transaction);
        }
        throw;
    }
}

}  // namespace

void settle_postponed(Unit& unit) noexcept {
    const auto holder = std::exchange(unit.unsettled, std::nullopt);
    if (!holder) {
        return;
    }
    auto& engine = unit.engine();
    const auto deadline = std::min(after(postponed_limit), unit.deadline);
    try {
        if (const auto ruling = Deciders(engine).ask(holder->label, deadline); ruling.is_final()) {
            apply(engine, *holder, ruling, deadline);
        }
    } catch (...) {
        schedule_recovery(engine, *holder->slot);
    }
}

}  // namespace detail

void Context::await(const PreparedBranch& holder, std::string_view what, Wait& wait) {
    auto& self = static_cast<detail::Enlistment&>(*this);
    try {
        detail::await(self, holder, what, wait);
    } catch (...) {
        detail::schedule_recovery(self.unit.engine(), self.slot);
        throw;
    }
}

}  // namespace jtx
