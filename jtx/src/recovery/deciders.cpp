#include "recovery/deciders.hpp"

#include <algorithm>

namespace jtx::detail {
namespace {

using Kind = Ruling::Kind;

// Asking would wait for a lock that this thread holds, so the record is read under that lock.
Ruling read_in_place(const Enlistment& own, TransactionId transaction) {
    if (own.transaction_id == transaction) {
        return {Kind::busy, "this thread is committing it"};  // Its claim is no decision yet.
    }
    if (auto decision = own.branch->read_decision(transaction)) {
        return {Kind::commit, "its decider has the record", std::move(*decision), &own.entry, &own};
    }
    return {
        Kind::own_lock,
        own.describe() + " on this thread holds the lock on its decider " + quote(own.entry.name),
        {},
        &own.entry,
        &own};
}

// Returns nothing unless this thread holds the lock of a resource for which `is_decider` is true.
std::optional<Ruling> read_under_own_lock(TransactionId transaction, const Enlistment* asker,
                                          const ResourceFinder::Filter& is_decider) {
    std::optional<Ruling> ruling;
    const auto try_branch = [&](const Enlistment& own) {
        if (!ruling && own.branch && !own.end && own.entry.traits.keeps_decisions &&
            own.branch->blocks_asking() && is_decider(own.entry)) {
            ruling = read_in_place(own, transaction);
        }
    };
    if (asker != nullptr) {
        try_branch(*asker);
    }
    for_each_branch_of_thread(try_branch);
    return ruling;
}

Ruling ask_resource(RecoveryTimeouts& timeouts, ResourceEntry& entry, TransactionId transaction,
                    Identity identity) {
    auto decision = timeouts.look(entry, [&](Resource& resource, Deadline deadline) {
        return resource.ask(transaction, identity, deadline);
    });
    if (decision) {
        return {Kind::commit, "its decider has the record", std::move(*decision), &entry};
    }
    return {Kind::roll_back, "its decider has no record"};
}

// A record in a copy is as true as in the original. The lack of one says nothing about what the
// original did later, so it counts only for a branch that was copied too.
Ruling ask_copy(RecoveryTimeouts& timeouts, ResourceEntry& copy, const BranchInResource& holder,
                Identity identity, const Enlistment* asker) {
    const auto transaction = holder.label.transaction;
    auto in_place = read_under_own_lock(
        transaction, asker, [&](const ResourceEntry& entry) { return &entry == &copy; });
    auto ruling = in_place ? *in_place : ask_resource(timeouts, copy, transaction, identity);
    if (ruling.kind == Kind::commit) {
        return ruling;
    }
    const auto copied = timeouts.look(*holder.entry, [](Resource& resource, Deadline deadline) {
        return resource.list_prepared(deadline).copied;
    });
    if (std::ranges::count(copied, transaction) == 0) {
        ruling = only_a_copy(copy);
    }
    ruling.only_for_this_branch = true;
    return ruling;
}

Ruling ask_one(ResourceFinder& finder, const BranchInResource& holder, Identity identity,
               const Enlistment* asker) {
    auto& timeouts = finder.timeouts();
    const auto transaction = holder.label.transaction;
    ResourceFinder::Match match;
    const auto failed = [&](Kind kind) {
        const auto name = match.entry != nullptr ? quote(match.entry->name) + " " : "";
        return Ruling{
            kind,
            "its decider " + name + "cannot be asked: " + message_of(std::current_exception()),
            {},
            match.entry};
    };
    // The lock may be held through another manager, whose resources the finder does not know.
    const auto is_decider = [&](const ResourceEntry& entry) {
        return timeouts.look(entry, [&](Resource& resource, Deadline deadline) {
            return resource.stored_identity(deadline) == identity;
        });
    };
    try {
        if (auto ruling = read_under_own_lock(transaction, asker, is_decider)) {
            return std::move(*ruling);
        }
        match = finder.find_decider(identity);
        if (match.entry == nullptr) {
            return decider_missing(identity, match);
        }
        return match.by_former_identity
                   ? ask_copy(timeouts, *match.entry, holder, identity, asker)
                   : ask_resource(timeouts, *match.entry, transaction, identity);
    } catch (const Conflict&) {
        return failed(Kind::busy);
    } catch (const Timeout&) {
        return failed(Kind::busy);
    } catch (const SelfDeadlock&) {
        return failed(Kind::locked_here);
    } catch (...) {
        return failed(report_if_partial(finder.manager(), match.entry) ? Kind::busy
                                                                       : Kind::unreachable);
    }
}

}  // namespace

Ruling ask_decider(ResourceFinder& finder, const BranchInResource& holder,
                   const Enlistment* asker) {
    Ruling ruling{Kind::roll_back, "its commit was not atomic, and its owner did not finish it"};
    // One record commits it. Rolling back takes a "no" from every decider that the label names.
    for (const auto identity : holder.label.deciders) {
        auto answer = ask_one(finder, holder, identity, asker);
        if (answer.kind == Kind::commit) {
            return answer;
        }
        if (ruling.kind == Kind::roll_back) {
            answer.only_for_this_branch |= ruling.only_for_this_branch;
            ruling = std::move(answer);
        }
    }
    return ruling;
}

Ruling decider_missing(Identity decider, const ResourceFinder::Match& match) {
    if (match.unreadable != nullptr) {
        return {Kind::unreachable, "its decider may be " + quote(match.unreadable->name) +
                                       ", which does not answer: " + match.trouble};
    }
    return {Kind::foreign,
            "its decider " + to_string(decider) + " is not among this manager's resources"};
}

Ruling only_a_copy(const ResourceEntry& copy) {
    return {Kind::foreign, quote(copy.name) +
                               " is only a copy of its decider, and has no record; the original "
                               "may have committed it since"};
}

bool report_if_partial(const ManagerState& manager, const ResourceEntry* entry) noexcept {
    try {
        throw;
    } catch (const PartialCommit& error) {
        manager.report(entry != nullptr ? located(error, {.resource = entry->name}) : error);
        return true;
    } catch (...) {
        return false;
    }
}

}  // namespace jtx::detail
