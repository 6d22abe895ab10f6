#include "recovery/recovery.hpp"

#include <algorithm>

#include "state/in_progress.hpp"
#include "support/platform/sleep.hpp"

namespace jtx::detail {
namespace {

using Kind = Ruling::Kind;

Listing list_prepared(Resource& resource, Deadline deadline) {
    return resource.list_prepared(deadline);
}

}  // namespace

Recovery::Recovery(ManagerState& manager, RecoveryTimeouts& timeouts)
    : manager_(manager), timeouts_(timeouts), finder_(manager, timeouts) {
    for (auto* entry : manager.resources()) {
        sources_.push_back({entry});
    }
}

// A resource that fails is noted once, and never stops the others.
template <class Step>
void Recovery::attempt(Source& source, const Step& step) {
    try {
        step();
    } catch (...) {
        if (report_if_partial(manager_, source.entry)) {
            report_.failed.push_back(
                {.resource = source.entry->name, .reason = message_of(std::current_exception())});
        } else if (!source.trouble) {
            source.trouble = resource_failure({.resource = source.entry->name});
            unfinished_.insert(source.entry);
            report_.in_doubt.push_back(
                {.resource = source.entry->name, .reason = message_of(source.trouble)});
        }
    }
}

void Recovery::survey() {
    // The records are read first, so every branch that one names was prepared before the listing.
    for (auto& source : sources_) {
        if (source.entry->traits.keeps_decisions) {
            attempt(source, [&] {
                source.decisions = timeouts_.look(
                    *source.entry,
                    [](Resource& decider, Deadline by) { return decider.list_decisions(by); });
            });
        }
        for (const auto& decision : source.decisions) {
            records_[decision.transaction] = &decision;
        }
    }
    // The resources are listed backwards, so a branch is never seen without those before it.
    std::for_each(sources_.rbegin(), sources_.rend(), [&](Source& source) {
        if (source.entry->traits.prepares) {
            attempt(source, [&] {
                source.listing = timeouts_.look(*source.entry, list_prepared);
                if (source.listing.identity) {
                    source.entry->last_identity = *source.listing.identity;
                    finder_.note(*source.entry, source.listing.identity);
                }
            });
        }
    });
    for (const auto& source : sources_) {
        for (const auto& label : source.listing.branches) {
            prepared_[label.transaction].push_back({source.entry, label});
        }
    }
    listed_at_ = Clock::now();
}

void Recovery::repair(Source& source) {
    attempt(source, [&] {
        timeouts_.finish(*source.entry,
                         [](Resource& resource, Deadline deadline) { resource.repair(deadline); });
    });
}

BranchReport Recovery::describe(const BranchInResource& holder, std::string reason) {
    std::string deciders;
    for (const auto identity : holder.label.deciders) {
        const auto match = finder_.find_decider(identity);
        deciders += deciders.empty() ? "" : ", ";
        deciders += match.entry != nullptr && !match.by_former_identity ? match.entry->name
                                                                        : to_string(identity);
    }
    return {.transaction = holder.label.transaction,
            .resource = holder.entry->name,
            .decider = std::move(deciders),
            .node = holder.label.node,
            .reason = std::move(reason)};
}

// With no decider there is no claim to wait for, so a live owner gets some time instead.
void Recovery::wait_for_owner(const BranchInResource& holder) {
    const auto still_prepared = [&] {
        try {
            const auto listing = timeouts_.look(*holder.entry, list_prepared);
            return std::ranges::count(listing.branches, holder.label) > 0;
        } catch (...) {
            return true;
        }
    };
    const auto until = listed_at_ + undecided_grace;
    while (Clock::now() < until && still_prepared()) {
        sleep_for(std::chrono::milliseconds(5));
    }
}

void Recovery::apply(std::span<const BranchInResource> branches, const Ruling& ruling) {
    const auto settlements =
        ruling.is_final() ? settle(finder_, ruling, branches)
                          : std::vector(branches.size(), Settlement{.obstacle = ruling.reason});
    for (std::size_t index = 0; index < branches.size(); ++index) {
        const auto& [end, obstacle, failure, out_of_reach] = settlements[index];
        auto line = describe(branches[index], obstacle.empty() ? ruling.reason : obstacle);
        if (ruling.is_final()) {
            line.verdict = ruling.verdict();
        }
        if (!obstacle.empty()) {
            unsettled_.insert(branches[index].label.transaction);
            line.waits_for = out_of_reach;
            if (ruling.kind != Kind::foreign && !out_of_reach) {
                unfinished_.insert(branches[index].entry);
            }
            report_.in_doubt.push_back(std::move(line));
        } else if (end && end->state != state_after(ruling.verdict())) {
            line.reason = std::string(to_string(end->state)) + ": " + end->detail;
            report_.failed.push_back(std::move(line));
        } else if (end) {
            (ruling.kind == Kind::commit ? report_.committed : report_.rolled_back)
                .push_back(std::move(line));
        }
    }
}

void Recovery::ask_and_apply(std::span<const BranchInResource> branches) {
    while (!branches.empty()) {
        const auto ruling = ask_decider(finder_, branches.front());
        const auto count = ruling.only_for_this_branch ? 1 : branches.size();
        apply(branches.first(count), ruling);
        branches = branches.subspan(count);
    }
}

// Only a resource's present identity counts here. A copy that lacks a branch says nothing of
// whether the original has finished it.
void Recovery::sweep(const Source& decider) {
    // Each resource is flushed once, after its listing and this run's finishes.
    std::map<Identity, bool> durable;
    const auto is_durable = [&](Identity identity) {
        const auto [known, is_new] = durable.try_emplace(identity, false);
        for (auto& source : sources_) {
            if (is_new && source.listing.identity == identity) {
                attempt(source, [&] {
                    timeouts_.finish(*source.entry,
                                     [](Resource& resource, Deadline by) { resource.flush(by); });
                });
                known->second = !source.trouble;
            }
        }
        return known->second;
    };
    std::vector<TransactionId> obsolete;
    for (const auto& decision : decider.decisions) {
        if (!unsettled_.contains(decision.transaction) &&
            std::ranges::all_of(decision.branches, is_durable)) {
            obsolete.push_back(decision.transaction);
        }
    }
    try {
        if (!obsolete.empty()) {
            timeouts_.look(*decider.entry,
                           [&](Resource& resource, Deadline by) { resource.forget(obsolete, by); });
        }
    } catch (...) {
        // A record that stays does no harm.
        unfinished_.insert(decider.entry);
    }
}

RecoveryReport Recovery::recover(const LeaveAlone& leave_alone) {
    for (auto& source : sources_) {
        repair(source);
    }
    survey();
    // A record can be read without waiting, so those with one go before any question can stall.
    for (const bool recorded : {true, false}) {
        for (const auto& [transaction, branches] : prepared_) {
            if (records_.contains(transaction) != recorded) {
                continue;
            }
            if (!leave_alone) {
                if (branches.front().label.deciders.empty()) {
                    wait_for_owner(branches.back());
                }
                ask_and_apply(branches);
            } else if (const InProgress asking(transaction, InProgress::Work::asking);
                       !asking.is_first()) {
                unsettled_.insert(transaction);
            } else if (leave_alone(branches.back())) {
                apply(branches, {Kind::busy, "its owner may still be finishing it"});
            } else {
                ask_and_apply(branches);
            }
        }
    }
    for (auto& source : sources_) {
        // A prepared branch that has ended can leave staged data behind.
        if (!source.listing.branches.empty()) {
            repair(source);
        }
    }
    for (const auto& source : sources_) {
        sweep(source);
    }
    return report_;
}

// What recovery would do with a branch, going by the listings alone.
Ruling Recovery::foresee(const BranchInResource& holder) {
    const auto transaction = holder.label.transaction;
    const bool recorded = records_.contains(transaction);
    const auto& copied = std::ranges::find(sources_, holder.entry, &Source::entry)->listing.copied;
    for (const auto identity : holder.label.deciders) {
        const auto match = finder_.find_decider(identity);
        if (match.entry == nullptr) {
            return decider_missing(identity, match);
        }
        if (left_work(*match.entry)) {
            return {Kind::unreachable, "its decider's records cannot be read"};
        }
        if (match.by_former_identity && !recorded && std::ranges::count(copied, transaction) == 0) {
            return only_a_copy(*match.entry);
        }
    }
    if (recorded) {
        return {Kind::commit, "its decider has the record, so recovery commits it"};
    }
    return {Kind::roll_back,
            "there is no record, so recovery rolls it back unless its owner is still committing"};
}

std::vector<BranchReport> Recovery::in_doubt() {
    survey();
    for (const auto& source : sources_) {
        for (const auto& description : source.listing.half_applied) {
            report_.in_doubt.push_back({.resource = source.entry->name,
                                        .verdict = Verdict::commit,
                                        .reason = description});
        }
    }
    for (const auto& [transaction, branches] : prepared_) {
        for (const auto& holder : branches) {
            const auto ruling = foresee(holder);
            auto& line = report_.in_doubt.emplace_back(describe(holder, ruling.reason));
            if (ruling.is_final()) {
                line.verdict = ruling.verdict();
            }
            if (ruling.kind != Kind::commit) {
                continue;
            }
            if (const auto wait =
                    foresee_wait(finder_, *records_[transaction], branches, *holder.entry)) {
                line.reason = wait->obstacle;
                line.waits_for = wait->out_of_reach;
            }
        }
    }
    return report_.in_doubt;
}

RecoveryReport Recovery::resolve(TransactionId transaction, Verdict verdict) {
    survey();
    const auto found = prepared_.find(transaction);
    if (found == prepared_.end()) {
        return report_;
    }
    const auto& deciders = found->second.front().label.deciders;
    const auto forced = verdict == Verdict::commit ? Kind::commit : Kind::roll_back;
    const auto ruling = ask_decider(finder_, found->second.front());
    const bool decider_is_here =
        !deciders.empty() && std::ranges::all_of(deciders, [&](Identity identity) {
            const auto match = finder_.find_decider(identity);
            return match.entry != nullptr && !match.by_former_identity;
        });
    if (ruling.kind != forced && (decider_is_here || ruling.kind == Kind::commit)) {
        throw located(UsageError("it cannot be forced, since " + ruling.reason + "; run recovery"),
                      {transaction});
    }
    apply(found->second, {forced, "forced by resolve"});
    return report_;
}

Identity Recovery::renew_identity(ResourceEntry& entry) {
    const auto refuse = [&](const std::string& why) {
        throw located(UsageError("its identity cannot be renewed, since " + why),
                      {.resource = entry.name});
    };
    const auto names_it = [&](const std::vector<Identity>& identities) {
        return std::ranges::any_of(identities, [&](Identity identity) {
            const auto match = finder_.find(identity, [&](auto& each) { return &each == &entry; });
            return match.entry != nullptr && !match.by_former_identity;
        });
    };
    if (!entry.traits.prepares && !entry.traits.keeps_decisions) {
        refuse("it has none");
    }
    survey();
    if (!report_.in_doubt.empty()) {
        const auto& unread = report_.in_doubt.front();
        refuse(quote(unread.resource) + " cannot be read: " + unread.reason);
    }
    for (const auto& [transaction, branches] : prepared_) {
        if (std::ranges::count(branches, &entry, &BranchInResource::entry) > 0 ||
            names_it(branches.front().label.deciders)) {
            refuse("a prepared branch of the transaction " + to_string(transaction) +
                   " needs it; run recovery first");
        }
    }
    for (const auto& [transaction, decision] : records_) {
        if (names_it(decision->branches)) {
            refuse("the record of the transaction " + to_string(transaction) +
                   " names it; run recovery first");
        }
    }
    try {
        entry.last_identity = timeouts_.finish(
            entry, [](Resource& resource, Deadline by) { return resource.renew_identity(by); });
    } catch (...) {
        std::rethrow_exception(resource_failure({.resource = entry.name}));
    }
    return entry.last_identity;
}

void Recovery::report_troubles() const {
    for (const auto& source : sources_) {
        if (source.trouble) {
            manager_.report(located(
                Error("recovery left it out: " + message_of(source.trouble), source.trouble),
                {.resource = source.entry->name}));
        }
    }
}

}  // namespace jtx::detail
