#include "request/savepoints.hpp"

namespace jtx::detail {
namespace {

void call_or_abandon(Enlistment& enlistment, void (Branch::*step)()) noexcept {
    try {
        (*enlistment.branch.*step)();
    } catch (...) {
        enlistment.abandon(resource_failure(enlistment.location()));
    }
}

// Ends the savepoint, and any inner ones whose requests were ended out of order.
void end_savepoint(TransactionState& transaction, std::size_t level,
                   void (Branch::*step)()) noexcept {
    for (; transaction.savepoints.size() >= level; transaction.savepoints.pop_back()) {
        for (const auto& enlistment : transaction.enlistments) {
            // A transaction that can only roll back needs no savepoints, and its resources may have
            // lost them.
            if (!transaction.marked_for_good()) {
                call_or_abandon(*enlistment, step);
            }
        }
    }
}

}  // namespace

void require_savepoints(const TransactionState& transaction, const ResourceEntry& entry) {
    if (!entry.traits.savepoints) {
        transaction.fail(
            PropagationError("a nested request needs savepoints, and this resource has none"),
            entry.name);
    }
}

std::size_t set_savepoint(TransactionState& transaction, std::uint64_t number) {
    if (transaction.is_shared()) {
        transaction.fail(PropagationError(
            "a nested request could undo the work of the other threads that are attached"));
    }
    if (transaction.operations > transaction.streams) {
        transaction.fail(UsageError("a nested request cannot start in the middle of an operation"));
    }
    for (const auto& enlistment : transaction.enlistments) {
        require_savepoints(transaction, enlistment->entry);
    }
    transaction.savepoints.push_back(
        {number, transaction.hooks.count(), transaction.manager().stopwatch()});
    for (auto next = transaction.enlistments.begin(); next != transaction.enlistments.end();
         ++next) {
        try {
            (*next)->branch->set_savepoint();
        } catch (...) {
            const auto failure = resource_failure((*next)->location());
            for (auto done = transaction.enlistments.begin(); done != next; ++done) {
                call_or_abandon(**done, &Branch::release_savepoint);
            }
            transaction.savepoints.pop_back();
            std::rethrow_exception(failure);
        }
    }
    return transaction.savepoints.size();
}

void note_attached_thread(TransactionState& transaction, std::uint64_t host) {
    const auto working = transaction.lock_work();
    for (auto& savepoint : transaction.savepoints) {
        savepoint.covers_outsider |= host < savepoint.number;
    }
}

void release_savepoint(TransactionState& transaction, std::size_t level) noexcept {
    end_savepoint(transaction, level, &Branch::release_savepoint);
}

void roll_back_to_savepoint(TransactionState& transaction, std::size_t level) noexcept {
    if (has_passed(transaction.deadline)) {
        transaction.mark({"its timeout", "the timeout has passed"});
    }
    if (transaction.is_shared() || transaction.savepoints[level - 1].covers_outsider) {
        transaction.mark({"a nested request", "its rollback undid the work of an attached thread"});
    }
    const auto hooks = transaction.savepoints[level - 1].hooks;
    end_savepoint(transaction, level, &Branch::roll_back_to_savepoint);
    transaction.hooks.drop_since(hooks);
    // If the transaction is lost all the same, its error is to name that cause and not these.
    transaction.lift_marks(level);
}

}  // namespace jtx::detail
