#include "recovery/auto_recovery.hpp"

#include <algorithm>
#include <map>

#include "state/request_stack.hpp"
#include "recovery/recovery.hpp"

namespace jtx::detail {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t batch_size = 64;
constexpr auto look_interval = 1s;

// Someone's transaction is waiting meanwhile, so a busy resource is left for later.
Patience impatient(Deadline deadline) noexcept {
    return {250ms, 5s, deadline};
}

// Leaves most of its time to the request that happens to do the upkeep.
Deadline share_of(Deadline deadline) noexcept {
    const auto now = Clock::now();
    return deadline == no_deadline ? deadline : now + (deadline - now) / 4;
}

// Records that this program is about to forget anyway do not count.
bool has_stray_records(Slot& slot, Deadline deadline) {
    const auto decisions = slot.resource->list_decisions(deadline);
    const std::lock_guard lock(slot.finished_mutex);
    return std::ranges::any_of(decisions, [&](const Decision& decision) {
        return std::ranges::count(slot.finished, decision.transaction, &Finished::transaction) == 0;
    });
}

// Looks at one resource alone, so that a clean one leads to no contact with any other.
bool has_leftovers(const Engine& engine, Slot& slot, const Patience& patience) {
    repair(engine, slot, patience.for_work());
    return (slot.traits.prepares &&
            !slot.resource->list_prepared(patience.for_brief()).branches.empty()) ||
           (slot.traits.keeps_decisions && engine.has_preparer() &&
            has_stray_records(slot, patience.for_brief()));
}

// Retries slow down, and never take more than about a tenth of the program's time.
void retry_later(Engine& engine, Slot& slot, Clock::time_point started) noexcept {
    const auto now = Clock::now();
    slot.back_off = std::clamp<Clock::duration>(2 * slot.back_off, 1ms, 250ms);
    slot.retry_at = now + std::max(slot.back_off, 10 * (now - started));
    schedule_recovery(engine, slot);
}

void recover_scheduled(Engine& engine, const Patience& patience, Clock::time_point up_to) {
    const auto started = Clock::now();
    std::vector<Slot*> suspects;
    engine.recovery_due = false;
    for (auto* slot : engine.slots()) {
        if (slot->recovery_due && slot->retry_at > up_to) {
            engine.recovery_due = true;
        } else if (slot->recovery_due.exchange(false)) {
            slot->looked_at = started;
            try {
                if (has_leftovers(engine, *slot, patience)) {
                    suspects.push_back(slot);
                } else {
                    slot->back_off = {};
                }
            } catch (...) {
                retry_later(engine, *slot, started);
            }
        }
    }
    if (suspects.empty()) {
        return;
    }
    Recovery recovery(engine, patience);
    recovery.recover();
    for (auto* slot : engine.slots()) {
        if (recovery.left_work(*slot)) {
            retry_later(engine, *slot, started);
        } else {
            slot->back_off = {};
        }
    }
}

// Another program may have died since, with branches whose keys nobody here ever meets.
void look_again(Engine& engine, Slot& slot) noexcept {
    if (Clock::now() >= slot.looked_at.load() + look_interval) {
        schedule_recovery(engine, slot);
    }
}

std::vector<TransactionId> take_finished(Engine& engine, Slot& decider, std::size_t at_least,
                                         const Patience& patience) {
    std::vector<Finished> batch;
    {
        const std::lock_guard lock(decider.finished_mutex);
        if (decider.finished.size() >= at_least) {
            batch.swap(decider.finished);
        }
    }
    std::map<Slot*, bool> flushed;
    const auto is_durable = [&](Slot* holder) {
        const auto [known, is_new] = flushed.try_emplace(holder, true);
        try {
            if (is_new) {
                holder->resource->flush(patience.for_brief());
                look_again(engine, *holder);
            }
        } catch (...) {
            // These records are left to a sweep.
            known->second = false;
            schedule_recovery(engine, decider);
        }
        return known->second;
    };
    std::vector<TransactionId> forgettable;
    for (const auto& finished : batch) {
        if (std::ranges::all_of(finished.holders, is_durable)) {
            forgettable.push_back(finished.transaction);
        }
    }
    return forgettable;
}

}  // namespace

void schedule_recovery(Engine& engine, Slot& slot) noexcept {
    slot.recovery_due = true;
    engine.recovery_due = true;
}

void note_use(Engine& engine, Slot& slot) noexcept {
    if (!slot.used.load(std::memory_order_relaxed) && !slot.used.exchange(true)) {
        schedule_recovery(engine, slot);
    }
}

void recover_if_due(Engine& engine, Deadline deadline) noexcept {
    if (!engine.recovery_due.load(std::memory_order_relaxed) || thread_holds_branches() ||
        engine.closed()) {
        return;
    }
    if (const auto self = process_generation() + 1; engine.upkeeper.exchange(self) == self) {
        return;
    }
    try {
        const Engine::Visit visit(engine);
        recover_scheduled(engine, impatient(share_of(deadline)), Clock::now());
    } catch (...) {
        engine.recovery_due = true;
    }
    engine.upkeeper = 0;
}

void note_finished(Slot& decider, Finished finished) noexcept {
    const std::lock_guard lock(decider.finished_mutex);
    decider.finished.push_back(std::move(finished));
}

std::vector<TransactionId> take_forgettable(Engine& engine, Slot& decider, Deadline deadline) {
    return take_finished(engine, decider, batch_size, impatient(deadline));
}

void put_back_forgettable(Slot& decider, std::span<const TransactionId> batch) noexcept {
    for (const auto transaction : batch) {
        note_finished(decider, {transaction, {}});
    }
}

void wind_up(Engine& engine) noexcept {
    const auto patience = impatient(no_deadline);
    const auto attempt = [](const auto& step) {
        try {
            step();
        } catch (...) {  // NOLINT(bugprone-empty-catch): the next program's first use does it
        }
    };
    attempt([&] { recover_scheduled(engine, patience, no_deadline); });
    for (auto* decider : engine.slots()) {
        attempt([&] {
            if (const auto batch = take_finished(engine, *decider, 1, patience); !batch.empty()) {
                decider->resource->forget(batch, patience.for_brief());
            }
        });
    }
}

}  // namespace jtx::detail
