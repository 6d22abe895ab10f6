#include "recovery/recovery.hpp"

#include <algorithm>
#include <thread>

namespace jtx::detail {

namespace {
using Kind = Ruling::Kind;
}

Recovery::Recovery(Engine& engine, Patience patience)
    : engine_(engine), patience_(patience), deciders_(engine) {
    for (auto* slot : engine.slots()) {
        sources_.push_back({slot});
    }
}

// A resource that fails is noted once, and never stops the others.
template <class Step>
void Recovery::attempt(Source& source, const Step& step) {
    try {
        step(*source.slot->resource);
    } catch (...) {
        if (report_if_partial(engine_, source.slot)) {
            report_.failed.push_back(
                {.resource = source.slot->name, .reason = message_of(std::current_exception())});
        } else if (!source.trouble) {
            source.trouble = resource_failure({.resource = source.slot->name});
            unfinished_.insert(source.slot);
            report_.in_doubt.push_back(
                {.resource = source.slot->name, .reason = message_of(source.trouble)});
        }
    }
}

void Recovery::survey() {
    // Records first: every branch of a record that is seen was prepared before the listing.
    for (auto& source : sources_) {
        if (source.slot->traits.keeps_decisions) {
            attempt(source, [&](Resource& resource) {
                source.decisions = resource.list_decisions(patience_.for_brief());
            });
        }
    }
    // Against the order of preparing: a branch is never seen without the ones before it.
    std::for_each(sources_.rbegin(), sources_.rend(), [&](Source& source) {
        if (source.slot->traits.prepares) {
            attempt(source, [&](Resource& resource) {
                source.listing = resource.list_prepared(patience_.for_brief());
                if (source.listing.identity) {
                    source.slot->last_identity = *source.listing.identity;
                }
            });
        }
    });
    for (const auto& source : sources_) {
        for (const auto& label : source.listing.branches) {
            prepared_[label.transaction].push_back({source.slot, label});
        }
    }
}

BranchReport Recovery::describe(const Holder& holder, std::string reason) {
    return {.transaction = holder.label.transaction,
            .resource = holder.slot->name,
            .decider = deciders_.name(holder.label, patience_.for_brief()),
            .node = holder.label.node,
            .reason = std::move(reason)};
}

// With no decider there is no claim to wait for, so a live owner gets some time instead.
void Recovery::wait_for_owner(const Holder& holder) {
    const auto still_prepared = [&] {
        try {
            const auto listing = holder.slot->resource->list_prepared(patience_.for_brief());
            return std::ranges::count(listing.branches, holder.label) > 0;
        } catch (...) {
            return true;
        }
    };
    const auto until = std::min(listed_at_ + undecided_grace, patience_.overall);
    while (Clock::now() < until && still_prepared()) {
        std::this_thread::sleep_for(std::chrono::milliseconds(5));
    }
}

const Recovery::Source* Recovery::unread_before(const Slot& slot, const Ruling& ruling) const {
    const auto listed = [&](Identity identity) {
        return std::ranges::any_of(
            sources_, [&](const Source& source) { return source.listing.identity == identity; });
    };
    const bool all_listed = std::ranges::all_of(ruling.decision.branches, listed);
    for (const auto& source : sources_) {
        if (source.trouble && source.slot->traits.stage < slot.traits.stage &&
            (source.slot == ruling.decider ||
             (!all_listed && source.slot->may_hold(ruling.decision)))) {
            return &source;
        }
    }
    return nullptr;
}

void Recovery::settle(const std::vector<Holder>& branches, const Ruling& ruling) {
    const bool decided = ruling.is_final();
    const auto verdict = ruling.verdict();
    const Slot* blocker = nullptr;
    for (const auto& holder : branches) {
        auto line = describe(holder, ruling.reason);
        if (decided) {
            line.verdict = verdict;
        }
        if (const auto* unread = unread_before(*holder.slot, ruling)) {
            blocker = unread->slot;
        }
        if (blocker != nullptr) {
            line.reason = "it is committed, and waits for " + quote(blocker->name);
        } else if (decided) {
            try {
                const auto end = finish_branch(engine_, *holder.slot, holder.label.transaction,
                                               verdict, patience_.for_work());
                if (end && end->state != state_after(verdict)) {
                    line.reason = std::string(to_string(end->state)) + ": " + end->detail;
                    report_.failed.push_back(std::move(line));
                } else if (end) {
                    (verdict == Verdict::commit ? report_.committed : report_.rolled_back)
                        .push_back(std::move(line));
                }
                continue;
            } catch (...) {
                line.reason = "it cannot be finished: " + message_of(std::current_exception());
                blocker = verdict == Verdict::commit ? holder.slot : nullptr;
            }
        }
        unsettled_.insert(holder.label.transaction);
        if (ruling.kind != Kind::foreign) {
            unfinished_.insert(holder.slot);
        }
        report_.in_doubt.push_back(std::move(line));
    }
}

void Recovery::sweep(const Source& decider) {
    // Each resource is flushed once, after its listing and this pass's finishes.
    std::map<Identity, bool> durable;
    const auto is_durable = [&](Identity identity) {
        const auto [known, is_new] = durable.try_emplace(identity, false);
        for (auto& source : sources_) {
            if (is_new && source.listing.identity == identity) {
                attempt(source, [&](Resource& resource) { resource.flush(patience_.for_work()); });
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
            decider.slot->resource->forget(obsolete, patience_.for_brief());
        }
    } catch (...) {
        // A record that stays does no harm.
        unfinished_.insert(decider.slot);
    }
}

RecoveryReport Recovery::recover() {
    for (auto& source : sources_) {
        attempt(source, [&](Resource& resource) { resource.repair(patience_.for_work()); });
    }
    survey();
    listed_at_ = Clock::now();
    for (const auto& [transaction, branches] : prepared_) {
        const auto& label = branches.front().label;
        if (label.deciders.empty()) {
            wait_for_owner(branches.back());
        }
        if (label.deciders.empty() && has_passed(patience_.overall)) {
            settle(branches, {Kind::busy, "its owner may still be finishing it"});
        } else {
            settle(branches, deciders_.ask(label, patience_.for_brief()));
        }
    }
    for (auto& source : sources_) {
        // What a prepared branch had beside its writes becomes a leftover when it ends.
        if (!source.listing.branches.empty()) {
            attempt(source, [&](Resource& resource) { resource.repair(patience_.for_work()); });
        }
    }
    for (const auto& source : sources_) {
        sweep(source);
    }
    return report_;
}

std::vector<BranchReport> Recovery::in_doubt() {
    survey();
    std::set<TransactionId> recorded;
    for (const auto& source : sources_) {
        for (const auto& decision : source.decisions) {
            recorded.insert(decision.transaction);
        }
    }
    for (const auto& [transaction, branches] : prepared_) {
        const auto& deciders = branches.front().label.deciders;
        const auto missing = std::ranges::find_if(deciders, [&](Identity identity) {
            const auto* slot = deciders_.find(identity, patience_.for_brief());
            return slot == nullptr || left_work(*slot);
        });
        for (const auto& holder : branches) {
            auto& line = report_.in_doubt.emplace_back(describe(holder, {}));
            if (missing != deciders.end()) {
                line.reason = deciders_.find(*missing, patience_.for_brief()) != nullptr
                                  ? "its decider's records cannot be read"
                                  : deciders_.not_found(*missing).reason;
            } else if (recorded.contains(transaction)) {
                line.verdict = Verdict::commit;
                line.reason = "its decider has the record, so recovery commits it";
            } else {
                line.verdict = Verdict::roll_back;
                line.reason =
                    "there is no record, so recovery rolls it back unless its owner is "
                    "still committing";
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
    const auto& label = found->second.front().label;
    const auto forced = verdict == Verdict::commit ? Kind::commit : Kind::roll_back;
    auto ruling = deciders_.ask(label, patience_.for_brief());
    const bool decider_is_here =
        !label.deciders.empty() && std::ranges::all_of(label.deciders, [&](Identity identity) {
            return deciders_.find(identity, patience_.for_brief()) != nullptr;
        });
    if (ruling.kind != forced && (decider_is_here || ruling.kind == Kind::commit)) {
        throw located(UsageError("it cannot be forced, since " + ruling.reason + "; run recovery"),
                      {transaction});
    }
    settle(found->second, {forced, "forced by resolve"});
    return report_;
}

void Recovery::report_troubles() const {
    for (const auto& source : sources_) {
        if (source.trouble) {
            engine_.report(located(
                Error("recovery left it out: " + message_of(source.trouble), source.trouble),
                {.resource = source.slot->name}));
        }
    }
}

}  // namespace jtx::detail
