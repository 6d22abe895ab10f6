#include "recovery/settle.hpp"

#include <algorithm>

#include "state/in_progress.hpp"

namespace jtx::detail {
namespace {

// Resource::finish, with its event, and a report if the branch did not end as it was told to.
std::optional<BranchEnd> finish_branch(ResourceFinder& finder, ResourceEntry& entry,
                                       TransactionId transaction, Verdict verdict) {
    const auto& manager = finder.manager();
    const auto started = manager.stopwatch();
    auto end = finder.timeouts().finish(entry, [&](Resource& resource, Deadline deadline) {
        return resource.finish(transaction, verdict, deadline);
    });
    if (end) {
        manager.emit({EventKind::recovery, transaction, {}, entry.name, to_string(end->state)},
                     started);
        if (end->state != state_after(verdict)) {
            const Outcome outcome{Status::unknown, {{entry.name, end->state, end->detail}}};
            manager.report(
                located(PartialCommit("recovery ended it as " + to_string(outcome), outcome),
                        {transaction, {}, entry.name}));
        }
    }
    return end;
}

// One place in a record, and the resource of this manager that fills it.
struct Step {
    Identity identity;
    ResourceFinder::Match match;
};

// A resource can hold a branch under an identity that it no longer remembers. It then takes the
// last place that is free and fits its stage, so that it does not get ahead of any other branch.
void give_place(std::vector<Step>& steps, ResourceEntry& entry) {
    const auto later = std::ranges::find_if(steps, [&](const Step& step) {
        return step.match.entry != nullptr && step.match.entry->traits.stage > entry.traits.stage;
    });
    const auto free = std::find_if(std::make_reverse_iterator(later), steps.rend(),
                                   [](const Step& step) { return step.match.entry == nullptr; });
    if (free != steps.rend()) {
        free->match = {&entry};
    } else {
        steps.insert(later, {{}, {&entry}});
    }
}

// The record's places, up to the last one that holds any of `branches`.
std::vector<Step> steps_for(ResourceFinder& finder, const Decision& decision,
                            std::span<const BranchInResource> branches) {
    const auto holds = [&](const ResourceEntry* entry) {
        return std::ranges::count(branches, entry, &BranchInResource::entry) > 0;
    };
    const auto may_come_first = [&](const ResourceEntry& entry) {
        return entry.traits.prepares && entry.traits.stage <= branches.back().entry->traits.stage;
    };
    std::vector<Step> steps;
    if (decision.branches.size() > 1) {
        for (const auto identity : decision.branches) {
            steps.push_back({identity, finder.find(identity, may_come_first)});
        }
    }
    std::for_each(branches.rbegin(), branches.rend(), [&](const BranchInResource& holder) {
        const auto is_its = [&](const Step& step) { return step.match.entry == holder.entry; };
        if (std::ranges::none_of(steps, is_its)) {
            give_place(steps, *holder.entry);
        }
    });
    while (!holds(steps.back().match.entry)) {
        steps.pop_back();
    }
    return steps;
}

Settlement waiting_for(const ResourceEntry& entry, const std::string& trouble,
                       std::exception_ptr failure = nullptr) {
    return {.obstacle = "it is committed, and waits for " + quote(entry.name) + ": " + trouble,
            .failure = std::move(failure)};
}

// For a step that no resource of this manager is known to fill.
Settlement waiting_for(const Step& step) {
    if (step.match.unreadable != nullptr) {
        return waiting_for(*step.match.unreadable, step.match.trouble);
    }
    return {.obstacle = "it is committed, and waits for an earlier branch in the resource " +
                        to_string(step.identity) + ", which is not among this manager's resources",
            .out_of_reach = step.identity};
}

}  // namespace

std::optional<Settlement> foresee_wait(ResourceFinder& finder, const Decision& decision,
                                       std::span<const BranchInResource> branches,
                                       const ResourceEntry& entry) {
    const auto steps = steps_for(finder, decision, branches);
    const auto first = std::ranges::find_if(steps, [&](const Step& step) {
        return step.match.entry == nullptr || step.match.entry == &entry;
    });
    return first->match.entry == nullptr ? std::optional(waiting_for(*first)) : std::nullopt;
}

std::vector<Settlement> settle(ResourceFinder& finder, const Ruling& ruling,
                               std::span<const BranchInResource> branches) {
    const auto transaction = branches.front().label.transaction;
    std::optional<Settlement> blocked;  // What becomes of every later branch.
    try {
        // A root that decided may not have renamed its own files yet. Whoever holds its lock has.
        if (ruling.kind == Ruling::Kind::commit && ruling.decider != nullptr &&
            ruling.lock_holder == nullptr) {
            repair(finder.manager(), *ruling.decider, finder.timeouts());
        }
    } catch (...) {
        blocked = waiting_for(*ruling.decider, message_of(std::current_exception()),
                              std::current_exception());
    }

    std::vector<Settlement> settlements(branches.size());
    for (const auto& step : steps_for(finder, ruling.decision, branches)) {
        const auto& match = step.match;
        if (match.entry == nullptr) {
            if (!blocked) {
                blocked = waiting_for(step);
            }
            continue;
        }
        auto settlement = blocked.value_or(Settlement{});
        try {
            if (!blocked) {
                settlement.end = finish_branch(finder, *match.entry, transaction, ruling.verdict());
            }
        } catch (...) {
            settlement.failure = std::current_exception();
            settlement.obstacle = "it cannot be finished: " + message_of(settlement.failure);
            if (ruling.kind == Ruling::Kind::commit) {
                blocked =
                    waiting_for(*match.entry, message_of(settlement.failure), settlement.failure);
            }
        }
        if (const auto own = std::ranges::find(branches, match.entry, &BranchInResource::entry);
            own != branches.end()) {
            settlements[static_cast<std::size_t>(own - branches.begin())] = std::move(settlement);
        }
    }
    return settlements;
}

std::string settle_met_branch(ResourceFinder& finder, const BranchInResource& holder,
                              const Ruling& ruling) {
    auto& manager = finder.manager();
    const auto settlement = settle(finder, ruling, {&holder, 1}).front();
    try {
        if (settlement.failure) {
            std::rethrow_exception(settlement.failure);
        }
    } catch (const SelfDeadlock&) {
        throw;
    } catch (...) {
        manager.schedule_recovery(*holder.entry);
    }
    // The owner seems dead, so it has probably left its other branches and its record as well.
    for (auto* entry : manager.resources()) {
        if (settlement.end && (entry->traits.prepares || entry == ruling.decider)) {
            manager.schedule_recovery(*entry);
        }
    }
    return settlement.obstacle;
}

void settle_postponed(TransactionState& transaction) noexcept {
    const auto holder = std::exchange(transaction.unsettled, std::nullopt);
    if (!holder) {
        return;
    }
    RecoveryTimeouts timeouts(unasked_limit, unasked_limit, transaction.deadline);
    try {
        const InProgress asking(holder->label.transaction, InProgress::Work::asking);
        ResourceFinder finder(transaction.manager(), timeouts);
        if (const auto ruling = ask_decider(finder, *holder); ruling.is_final()) {
            settle_met_branch(finder, *holder, ruling);
        }
    } catch (...) {
        transaction.manager().schedule_recovery(*holder->entry);
    }
}

void repair(const ManagerState& manager, ResourceEntry& entry, RecoveryTimeouts& timeouts) {
    try {
        timeouts.finish(entry,
                        [](Resource& resource, Deadline deadline) { resource.repair(deadline); });
    } catch (...) {
        if (!report_if_partial(manager, &entry)) {
            throw;
        }
    }
}

}  // namespace jtx::detail
