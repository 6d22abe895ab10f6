#include "recovery/deciders.hpp"

namespace jtx::detail {
namespace {

using Kind = Ruling::Kind;

// Where asking would wait for this thread's own lock, the record can be read under that lock.
std::optional<Ruling> read_in_place(const Enlistment& own, TransactionId transaction,
                                    Identity decider, Deadline deadline) {
    if (!own.branch || own.end || !own.slot.traits.keeps_decisions ||
        !own.branch->blocks_asking() || own.slot.resource->stored_identity(deadline) != decider) {
        return std::nullopt;
    }
    if (own.transaction_id == transaction) {
        return Ruling{Kind::busy, "this thread is committing it"};  // its claim is no decision yet
    }
    if (auto decision = own.branch->read_decision(transaction)) {
        return Ruling{Kind::commit, "its decider has the record", std::move(*decision), &own.slot,
                      &own};
    }
    return Ruling{
        Kind::own_lock,
        own.describe() + " on this thread holds the lock on its decider " + quote(own.slot.name),
        {},
        &own.slot,
        &own};
}

std::optional<Ruling> read_on_this_thread(TransactionId transaction, Identity decider,
                                          Deadline deadline, const Enlistment* asker) {
    if (asker != nullptr) {
        if (auto ruling = read_in_place(*asker, transaction, decider, deadline)) {
            return ruling;
        }
    }
    const Unit* previous = nullptr;
    for (const auto& frame : thread_frames()) {
        auto& unit = *frame.unit;
        if (std::exchange(previous, &unit) == &unit || unit.inherited()) {
            continue;
        }
        if (const std::unique_lock turn(unit.turn, std::try_to_lock); turn) {
            for (const auto& own : unit.enlistments) {
                if (auto ruling = read_in_place(*own, transaction, decider, deadline)) {
                    return ruling;
                }
            }
        }
    }
    return std::nullopt;
}

}  // namespace

Deciders::Deciders(const Engine& engine) : engine_(engine) {
    for (auto* slot : engine.slots()) {
        if (slot->traits.keeps_decisions) {
            keepers_.push_back({slot});
        }
    }
}

Slot* Deciders::find(Identity identity, Deadline deadline) {
    for (auto& keeper : keepers_) {
        try {
            if (!std::exchange(keeper.read, true)) {
                keeper.identity = keeper.slot->resource->stored_identity(deadline);
            }
        } catch (...) {
            keeper.trouble = message_of(std::current_exception());
        }
        if (keeper.identity == identity) {
            return keeper.slot;
        }
    }
    return nullptr;
}

std::string Deciders::name(const PreparedBranch& label, Deadline deadline) {
    std::string names;
    for (const auto identity : label.deciders) {
        const auto* slot = find(identity, deadline);
        names += (names.empty() ? "" : ", ") + (slot != nullptr ? slot->name : to_string(identity));
    }
    return names;
}

Ruling Deciders::not_found(Identity identity) const {
    for (const auto& keeper : keepers_) {
        if (keeper.trouble) {
            return {Kind::unreachable, "its decider may be " + quote(keeper.slot->name) +
                                           ", which does not answer: " + *keeper.trouble};
        }
    }
    return {Kind::foreign,
            "its decider " + to_string(identity) + " is not among this manager's resources"};
}

Ruling Deciders::ask_one(TransactionId transaction, Identity identity, Deadline deadline,
                         const Enlistment* asker) {
    Slot* slot = nullptr;
    const auto failed = [&](Kind kind) {
        return Ruling{kind, "its decider " + (slot != nullptr ? quote(slot->name) + " " : "") +
                                "cannot be asked: " + message_of(std::current_exception())};
    };
    try {
        if (auto ruling = read_on_this_thread(transaction, identity, deadline, asker)) {
            return std::move(*ruling);
        }
        slot = find(identity, deadline);
        if (slot == nullptr) {
            return not_found(identity);
        }
        if (auto decision = slot->resource->ask(transaction, identity, deadline)) {
            return {Kind::commit, "its decider has the record", std::move(*decision), slot};
        }
        return {Kind::roll_back, "its decider has no record"};
    } catch (const Conflict&) {
        return failed(Kind::busy);
    } catch (const Timeout&) {
        return failed(Kind::busy);
    } catch (...) {
        return failed(report_if_partial(engine_, slot) ? Kind::busy : Kind::unreachable);
    }
}

Ruling Deciders::ask(const PreparedBranch& label, Deadline deadline, const Enlistment* asker) {
    Ruling ruling{Kind::roll_back, "its commit was not atomic, and its owner did not finish it"};
    // One record commits it. Rolling back takes a "no" from every decider that the label names.
    for (const auto identity : label.deciders) {
        auto answer = ask_one(label.transaction, identity, deadline, asker);
        if (answer.kind == Kind::commit) {
            return answer;
        }
        if (ruling.kind == Kind::roll_back) {
            ruling = std::move(answer);
        }
    }
    return ruling;
}

bool report_if_partial(const Engine& engine, const Slot* slot) noexcept {
    try {
        throw;
    } catch (const PartialCommit& error) {
        engine.report(slot != nullptr ? located(error, {.resource = slot->name}) : error);
        return true;
    } catch (...) {
        return false;
    }
}

void repair(const Engine& engine, Slot& slot, Deadline deadline) {
    try {
        slot.resource->repair(deadline);
    } catch (...) {
        if (!report_if_partial(engine, &slot)) {
            throw;
        }
    }
}

std::optional<BranchEnd> finish_branch(const Engine& engine, Slot& slot, TransactionId transaction,
                                       Verdict verdict, Deadline deadline) {
    const auto started = engine.stopwatch();
    auto end = slot.resource->finish(transaction, verdict, deadline);
    if (end) {
        engine.emit({EventKind::recovery, transaction, {}, slot.name, to_string(end->state)},
                    started);
        if (end->state != state_after(verdict)) {
            const Outcome outcome{Status::unknown, {{slot.name, end->state, end->detail}}};
            engine.report(
                located(PartialCommit("recovery ended it as " + to_string(outcome), outcome),
                        {transaction, {}, slot.name}));
        }
    }
    return end;
}

}  // namespace jtx::detail
