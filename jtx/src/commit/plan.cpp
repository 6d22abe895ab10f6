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
        std::rethrow_exception(resource_failure(enlistment.location()));
    }
}

std::vector<Enlistment*> playing(const TransactionState& transaction, Part part) {
    std::vector<Enlistment*> found;
    for (const auto& enlistment : transaction.enlistments) {
        if (enlistment->part == part) {
            found.push_back(enlistment.get());
        }
    }
    return found;
}

bool keeps_decisions(const Enlistment* enlistment) {
    return enlistment->entry.traits.keeps_decisions;
}

void identify(Enlistment& enlistment) {
    enlistment.identity =
        attributed(enlistment, [&] { return enlistment.entry.identify(enlistment.deadline()); });
}

// Resources of one kind are ordered by identity, so that all programs lock them in the same order.
void sort_into_commit_order(TransactionState& transaction) {
    for (const auto& one : transaction.enlistments) {
        const auto& traits = one->entry.traits;
        const auto has_peer = [&](const auto& other) {
            return other != one && other->entry.traits.prepares &&
                   other->entry.traits.stage == traits.stage;
        };
        if (traits.prepares && traits.keeps_decisions && one->identity == Identity{} &&
            std::ranges::any_of(transaction.enlistments, has_peer)) {
            auto& entry = one->entry;
            if (entry.last_identity.load() == Identity{}) {
                entry.last_identity = attributed(*one, [&] {
                    return entry.resource->stored_identity(one->deadline()).value_or(Identity{});
                });
            }
            one->identity = entry.last_identity;
        }
    }
    std::ranges::sort(transaction.enlistments, {}, [](const auto& enlistment) {
        const auto& entry = enlistment->entry;
        return std::tuple(entry.traits.stage, entry.traits.prepares,
                          entry.traits.prepares ? enlistment->identity : Identity{},
                          entry.position);
    });
}

Enlistment* borrow_decider(TransactionState& transaction) {
    for (auto* reader : playing(transaction, Part::reads)) {
        if (reader->entry.can_decide(transaction.deadline)) {
            return reader;
        }
    }
    for (auto* entry : transaction.manager().resources()) {
        if (entry->can_decide(transaction.deadline)) {
            auto& borrowed = *transaction.enlistments.emplace_back(
                std::make_unique<Enlistment>(transaction, *entry, transaction.id));
            borrowed.borrowed = true;
            borrowed.begin();
            return &borrowed;
        }
    }
    return nullptr;
}

// The decider is the last writer that keeps decisions and cannot prepare. Failing that, it is the
// first writer that keeps decisions, and failing that, a resource that did not write.
Enlistment* choose_decider(TransactionState& transaction) {
    const auto direct = playing(transaction, Part::commits);
    const auto preparing = playing(transaction, Part::prepares);
    if (const auto keeper = std::find_if(direct.rbegin(), direct.rend(), keeps_decisions);
        keeper != direct.rend()) {
        return *keeper;
    }
    if (const auto keeper = std::ranges::find_if(preparing, keeps_decisions);
        keeper != preparing.end()) {
        return *keeper;
    }
    return direct.empty() ? borrow_decider(transaction) : nullptr;
}

std::string names_of(const std::vector<Enlistment*>& enlistments) {
    std::string names;
    for (const auto* enlistment : enlistments) {
        names += (names.empty() ? "" : ", ") + quote(enlistment->entry.name);
    }
    return names;
}

struct Obstacle {
    ResourceEntry* entry;
    std::string text;
};

// Refuses a commit that is not atomic, if the manager says so. Otherwise it warns once of an
// obstacle, such as a server setting, which the user may not know of.
void allow_non_atomic(TransactionState& transaction, const std::vector<Enlistment*>& direct,
                      const std::optional<Obstacle>& obstacle) {
    auto why = direct.empty() ? std::string("no registered resource can keep the decision")
                              : names_of(direct) + " cannot prepare";
    why += direct.size() == 1 ? " or keep the decision" : "";
    why += obstacle ? " (" + quote(obstacle->entry->name) + ": " + obstacle->text + ")" : "";
    if (transaction.manager().options().atomicity == Atomicity::required) {
        transaction.fail(UsageError("atomicity is required, but " + why));
    }
    if (obstacle && !obstacle->entry->obstacle_reported.exchange(true)) {
        transaction.warn(Error("the commit is not atomic, since " + why), obstacle->entry->name);
    }
}

void refuse_twins(const TransactionState& transaction) {
    for (const auto& one : transaction.enlistments) {
        for (const auto& other : transaction.enlistments) {
            if (one->part != Part::reads && other->part == Part::prepares && one != other &&
                one->identity == other->identity) {
                transaction.fail(
                    UsageError(quote(one->entry.name) + " and " + quote(other->entry.name) +
                               " are the same resource; write through one of the two names"));
            }
        }
    }
}

Enlistment* plan_several_writers(TransactionState& transaction) {
    std::optional<Obstacle> obstacle;
    for (auto* writer : playing(transaction, Part::commits)) {
        if (!writer->entry.traits.prepares) {
            continue;
        }
        if (auto text = attributed(*writer, [&] { return writer->branch->prepare_obstacle(); })) {
            obstacle = {&writer->entry, std::move(*text)};
        } else {
            writer->part = Part::prepares;
            identify(*writer);
        }
    }
    sort_into_commit_order(transaction);

    const auto direct = playing(transaction, Part::commits);
    auto* decider =
        playing(transaction, Part::prepares).empty() ? nullptr : choose_decider(transaction);
    if (decider == nullptr || direct.size() > 1 || (direct.size() == 1 && direct[0] != decider)) {
        allow_non_atomic(transaction, direct, obstacle);
    }
    if (decider != nullptr) {
        decider->part = Part::decides;
        identify(*decider);
    }
    return decider;
}

}  // namespace

Plan plan_commit(TransactionState& transaction) {
    Plan plan;
    for (const auto& enlistment : transaction.enlistments) {
        if (attributed(*enlistment, [&] { return enlistment->branch->wrote(); })) {
            enlistment->part = Part::commits;
            ++plan.writers;
        }
    }
    if (plan.writers > 1 && transaction.manager().options().atomicity != Atomicity::none) {
        plan.decider = plan_several_writers(transaction);
        refuse_twins(transaction);
    }
    sort_into_commit_order(transaction);
    return plan;
}

}  // namespace jtx::detail
