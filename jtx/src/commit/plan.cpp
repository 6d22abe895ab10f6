#include "commit/plan.hpp"

#include <algorithm>
#include <tuple>

namespace jtx::detail {
namespace {

using Part = Enlistment::Part;

template <class Step>
auto attributed(const Enlistment& enlistment, const Step& step) {
    try {
        return step();
    } catch (...) {
        std::rethrow_exception(resource_failure(enlistment.place()));
    }
}

std::vector<Enlistment*> playing(const Unit& unit, Part part) {
    std::vector<Enlistment*> found;
    for (const auto& enlistment : unit.enlistments) {
        if (enlistment->part == part) {
            found.push_back(enlistment.get());
        }
    }
    return found;
}

bool keeps_decisions(const Enlistment* enlistment) {
    return enlistment->slot.traits.keeps_decisions;
}

void identify(Enlistment& enlistment) {
    enlistment.identity =
        attributed(enlistment, [&] { return enlistment.slot.identify(enlistment.deadline()); });
}

// Resources of one kind take their locks by identity, so that all programs agree on the order.
void sort_into_commit_order(Unit& unit) {
    for (const auto& one : unit.enlistments) {
        const auto& traits = one->slot.traits;
        const auto has_peer = [&](const auto& other) {
            return other != one && other->slot.traits.prepares &&
                   other->slot.traits.stage == traits.stage;
        };
        if (traits.prepares && traits.keeps_decisions && one->identity == Identity{} &&
            std::ranges::any_of(unit.enlistments, has_peer)) {
            auto& slot = one->slot;
            if (slot.last_identity.load() == Identity{}) {
                slot.last_identity = attributed(*one, [&] {
                    return slot.resource->stored_identity(one->deadline()).value_or(Identity{});
                });
            }
            one->identity = slot.last_identity;
        }
    }
    std::ranges::sort(unit.enlistments, {}, [](const auto& enlistment) {
        const auto& slot = enlistment->slot;
        return std::tuple(slot.traits.stage, slot.traits.prepares,
                          slot.traits.prepares ? enlistment->identity : Identity{}, slot.position);
    });
}

Enlistment* borrow_decider(Unit& unit) {
    for (auto* reader : playing(unit, Part::reads)) {
        if (reader->slot.can_decide(unit.deadline)) {
            return reader;
        }
    }
    for (auto* slot : unit.engine().slots()) {
        if (slot->can_decide(unit.deadline)) {
            auto& borrowed =
                *unit.enlistments.emplace_back(std::make_unique<Enlistment>(unit, *slot, unit.id));
            borrowed.borrowed = true;
            borrowed.begin();
            return &borrowed;
        }
    }
    return nullptr;
}

// The last keeper that cannot prepare, else the first that can, else one that did not write.
Enlistment* choose_decider(Unit& unit) {
    const auto direct = playing(unit, Part::commits);
    const auto preparing = playing(unit, Part::prepares);
    if (const auto keeper = std::find_if(direct.rbegin(), direct.rend(), keeps_decisions);
        keeper != direct.rend()) {
        return *keeper;
    }
    if (const auto keeper = std::ranges::find_if(preparing, keeps_decisions);
        keeper != preparing.end()) {
        return *keeper;
    }
    return direct.empty() ? borrow_decider(unit) : nullptr;
}

std::string names_of(const std::vector<Enlistment*>& enlistments) {
    std::string names;
    for (const auto* enlistment : enlistments) {
        names += (names.empty() ? "" : ", ") + quote(enlistment->slot.name);
    }
    return names;
}

struct Obstacle {
    Slot* slot;
    std::string text;
};

// An obstacle, unlike a kind of resource that never prepares, is news to the user.
void allow_non_atomic(Unit& unit, const std::vector<Enlistment*>& direct,
                      const std::optional<Obstacle>& obstacle) {
    auto why = direct.empty() ? std::string("no registered resource can keep the decision")
                              : names_of(direct) + " cannot prepare";
    why += direct.size() == 1 ? " or keep the decision" : "";
    why += obstacle ? " (" + quote(obstacle->slot->name) + ": " + obstacle->text + ")" : "";
    if (unit.engine().options().atomicity == Atomicity::required) {
        unit.fail(UsageError("atomicity is required, but " + why));
    }
    if (obstacle && !obstacle->slot->obstacle_reported.exchange(true)) {
        unit.warn(Error("the commit is not atomic, since " + why), obstacle->slot->name);
    }
}

void refuse_twins(const Unit& unit) {
    for (const auto& one : unit.enlistments) {
        for (const auto& other : unit.enlistments) {
            if (one->part != Part::reads && other->part == Part::prepares && one != other &&
                one->identity == other->identity) {
                unit.fail(UsageError(quote(one->slot.name) + " and " + quote(other->slot.name) +
                                     " are the same resource; write through one of the two names"));
            }
        }
    }
}

Enlistment* plan_several_writers(Unit& unit) {
    std::optional<Obstacle> obstacle;
    for (auto* writer : playing(unit, Part::commits)) {
        if (!writer->slot.traits.prepares) {
            continue;
        }
        if (auto text = attributed(*writer, [&] { return writer->branch->prepare_obstacle(); })) {
            obstacle = {&writer->slot, std::move(*text)};
        } else {
            writer->part = Part::prepares;
            identify(*writer);
        }
    }
    sort_into_commit_order(unit);

    const auto direct = playing(unit, Part::commits);
    auto* decider = playing(unit, Part::prepares).empty() ? nullptr : choose_decider(unit);
    if (decider == nullptr || direct.size() > 1 || (direct.size() == 1 && direct[0] != decider)) {
        allow_non_atomic(unit, direct, obstacle);
    }
    if (decider != nullptr) {
        decider->part = Part::decides;
        identify(*decider);
    }
    return decider;
}

}  // namespace

Plan plan_commit(Unit& unit) {
    Plan plan;
    for (const auto& enlistment : unit.enlistments) {
        if (attributed(*enlistment, [&] { return enlistment->branch->wrote(); })) {
            enlistment->part = Part::commits;
            ++plan.writers;
        }
    }
    if (plan.writers > 1 && unit.engine().options().atomicity != Atomicity::none) {
        plan.decider = plan_several_writers(unit);
        refuse_twins(unit);
    }
    sort_into_commit_order(unit);
    return plan;
}

}  // namespace jtx::detail
