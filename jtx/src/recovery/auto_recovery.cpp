#include "recovery/auto_recovery.hpp"

#include <algorithm>
#include <map>
#include <utility>

#include "recovery/recovery.hpp"
#include "state/in_progress.hpp"
#include "state/request_stack.hpp"

namespace jtx::detail {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t batch_size = 64;

// Another program may die at any time and leave branches that nobody here ever meets, so a program
// that commits looks for them this often. It takes a second look at what it finds a little later.
constexpr auto look_interval = 1s;
constexpr auto second_look_delay = 100ms;

// Someone's transaction is waiting meanwhile, so a busy resource is left for later.
RecoveryTimeouts automatic_timeouts(Deadline deadline) noexcept {
    return {unasked_limit, unasked_limit, deadline};
}

// Leaves most of its time to the request on whose thread the recovery happens to run.
Deadline share_of(Deadline deadline) noexcept {
    const auto now = Clock::now();
    return deadline == no_deadline ? deadline : now + (deadline - now) / 4;
}

// Records that this program is about to forget anyway do not count.
bool has_stray_records(ResourceEntry& entry, const std::vector<Decision>& decisions) {
    const std::lock_guard lock(entry.finished_mutex);
    return std::ranges::any_of(decisions, [&](const Decision& decision) {
        const auto id = decision.transaction;
        return std::ranges::count(entry.finished, id, &Finished::transaction) == 0 &&
               std::ranges::count(entry.forgettable, id) == 0;
    });
}

// Lists the branches that no thread of this process is at work on, and notes since when each is
// known. Returns how many were known before.
std::size_t note_branches(ResourceEntry& entry, Deadline deadline) {
    const auto listing = entry.resource->list_prepared(deadline);
    const auto earlier = std::exchange(entry.first_seen, {});
    std::size_t known = 0;
    for (const auto& label : listing.branches) {
        if (!InProgress::on(label.transaction)) {
            const auto seen = earlier.find(label.transaction);
            known += seen != earlier.end() ? 1U : 0U;
            entry.first_seen[label.transaction] =
                seen != earlier.end() ? seen->second : Clock::now();
        }
    }
    return known;
}

// These two ask one resource alone, so that a clean one leads to no contact with any other.
bool has_leftovers(const ManagerState& manager, ResourceEntry& entry, RecoveryTimeouts& timeouts) {
    repair(manager, entry, timeouts);
    return timeouts.look(entry, [&](Resource& resource, Deadline deadline) {
        if (entry.traits.prepares) {
            note_branches(entry, deadline);
        }
        return !entry.first_seen.empty() ||
               (entry.traits.keeps_decisions && manager.has_preparer() &&
                has_stray_records(entry, resource.list_decisions(deadline)));
    });
}

// The branches of live programs come and go, so only one that stays is a reason for recovery.
bool has_lasting_branch(ResourceEntry& entry, RecoveryTimeouts& timeouts) {
    const bool is_second_look = !entry.first_seen.empty();
    const auto known = timeouts.look(
        entry, [&](Resource& /*resource*/, Deadline by) { return note_branches(entry, by); });
    if (known == 0 && is_second_look) {
        entry.first_seen.clear();
    } else if (known == 0 && !entry.first_seen.empty()) {
        entry.next_look = Clock::now() + second_look_delay;
    }
    return known > 0;
}

// With no decider there is no claim to wait for, so a live owner gets some time instead.
bool may_have_live_owner(const BranchInResource& holder) {
    const auto now = Clock::now();
    return holder.label.deciders.empty() &&
           now < holder.entry->first_seen.try_emplace(holder.label.transaction, now).first->second +
                     undecided_grace;
}

// Retries slow down, and never take more than about a tenth of the program's time.
void retry_later(ManagerState& manager, ResourceEntry& entry, Clock::time_point started) noexcept {
    const auto now = Clock::now();
    entry.back_off = std::clamp<Clock::duration>(2 * entry.back_off, 1ms, 250ms);
    entry.retry_at = now + std::max(entry.back_off, 10 * (now - started));
    manager.schedule_recovery(entry);
}

void recover_scheduled(ManagerState& manager, RecoveryTimeouts& timeouts, Clock::time_point up_to) {
    const auto started = Clock::now();
    bool is_needed = false;
    manager.recovery_due = false;
    for (auto* entry : manager.resources()) {
        const bool look_due = entry->look_due.exchange(false);
        if (entry->recovery_due && entry->retry_at > up_to) {
            manager.recovery_due = true;
        } else if (const bool due = entry->recovery_due.exchange(false); due || look_due) {
            entry->next_look = started + look_interval;
            try {
                if (due ? has_leftovers(manager, *entry, timeouts)
                        : has_lasting_branch(*entry, timeouts)) {
                    is_needed = true;
                } else {
                    entry->back_off = {};
                }
            } catch (...) {
                retry_later(manager, *entry, started);
            }
        }
    }
    if (!is_needed) {
        return;
    }
    Recovery recovery(manager, timeouts);
    recovery.recover(may_have_live_owner);
    for (auto* entry : manager.resources()) {
        if (recovery.left_work(*entry)) {
            retry_later(manager, *entry, started);
        } else {
            entry->back_off = {};
        }
    }
}

// Makes the finished decisions forgettable, if there are `at_least` so many.
void flush_finished(ManagerState& manager, ResourceEntry& decider, std::size_t at_least,
                    RecoveryTimeouts& timeouts) {
    std::vector<Finished> batch;
    {
        const std::lock_guard lock(decider.finished_mutex);
        if (decider.finished.size() >= at_least) {
            batch.swap(decider.finished);
        }
    }
    std::map<ResourceEntry*, bool> flushed;
    const auto is_durable = [&](ResourceEntry* holder) {
        const auto [known, is_new] = flushed.try_emplace(holder, true);
        try {
            if (is_new) {
                timeouts.look(*holder, [](Resource& resource, Deadline by) { resource.flush(by); });
            }
        } catch (...) {
            // These records are left to a sweep.
            known->second = false;
            manager.schedule_recovery(decider);
        }
        return known->second;
    };
    std::vector<TransactionId> durable;
    for (const auto& finished : batch) {
        if (std::ranges::all_of(finished.holders, is_durable)) {
            durable.push_back(finished.transaction);
        }
    }
    add_forgettable(decider, durable);
}

}  // namespace

void note_use(ManagerState& manager, ResourceEntry& entry) noexcept {
    if (!entry.used.load(std::memory_order_relaxed) && !entry.used.exchange(true)) {
        manager.schedule_recovery(entry);
    }
}

void recover_if_due(ManagerState& manager, Deadline deadline) noexcept {
    if (!manager.recovery_due.load(std::memory_order_relaxed) || thread_holds_branches() ||
        manager.closed()) {
        return;
    }
    if (const auto self = process_generation() + 1;
        manager.recovering_process.exchange(self) == self) {
        return;
    }
    try {
        const ManagerState::Visit visit(manager);
        auto timeouts = automatic_timeouts(share_of(deadline));
        recover_scheduled(manager, timeouts, Clock::now());
    } catch (...) {
        manager.recovery_due = true;
    }
    manager.recovering_process = 0;
}

void note_finished(ManagerState& manager, ResourceEntry& decider, Finished finished) noexcept {
    const auto now = Clock::now();
    for (auto* holder : finished.holders) {
        if (now >= holder->next_look.load()) {
            holder->look_due = true;
            manager.recovery_due = true;
        }
    }
    {
        const std::lock_guard lock(decider.finished_mutex);
        decider.finished.push_back(std::move(finished));
    }
    auto timeouts = automatic_timeouts(no_deadline);
    flush_finished(manager, decider, batch_size, timeouts);
}

std::vector<TransactionId> take_forgettable(ResourceEntry& decider) noexcept {
    const std::lock_guard lock(decider.finished_mutex);
    return std::exchange(decider.forgettable, {});
}

void add_forgettable(ResourceEntry& decider, std::span<const TransactionId> batch) noexcept {
    const std::lock_guard lock(decider.finished_mutex);
    decider.forgettable.insert(decider.forgettable.end(), batch.begin(), batch.end());
}

void clean_up_at_close(ManagerState& manager) noexcept {
    auto timeouts = automatic_timeouts(no_deadline);
    const auto attempt = [](const auto& step) {
        try {
            step();
        } catch (...) {  // NOLINT(bugprone-empty-catch): the next program's first use does it
        }
    };
    attempt([&] { recover_scheduled(manager, timeouts, no_deadline); });
    for (auto* decider : manager.resources()) {
        attempt([&] {
            flush_finished(manager, *decider, 1, timeouts);
            if (const auto batch = take_forgettable(*decider); !batch.empty()) {
                timeouts.look(*decider,
                              [&](Resource& resource, Deadline by) { resource.forget(batch, by); });
            }
        });
    }
}

}  // namespace jtx::detail
