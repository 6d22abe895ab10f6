#include <algorithm>

#include <jtx/pool.hpp>

#include "commit/commit.hpp"
#include "recovery/auto_recovery.hpp"
#include "recovery/settle.hpp"
#include "request/requests.hpp"
#include "request/savepoints.hpp"

namespace jtx::detail {
namespace {

using WorkLock = std::unique_lock<std::recursive_mutex>;

Effect effect_of(const Outcome& outcome) noexcept {
    if (outcome.status == Status::rolled_back) {
        return Effect::rolled_back;
    }
    return outcome.status == Status::committed ? Effect::committed : Effect::unstated;
}

// Takes a transaction whose branches are gone off its thread, and only then calls the user's code.
void conclude(TransactionState& transaction, WorkLock working, const Outcome& outcome) noexcept {
    auto& manager = transaction.manager();
    settle_postponed(transaction);
    if (transaction.transactional) {
        transaction.emit(
            outcome.status == Status::rolled_back ? EventKind::rollback : EventKind::commit,
            transaction.started, {}, to_string(outcome.status));
    }
    const auto hooks = transaction.hooks.count() > 0
                           ? std::optional(std::exchange(transaction.hooks, {}))
                           : std::nullopt;
    const auto warnings = std::exchange(transaction.warnings, {});
    const bool has_values = !transaction.values.empty();
    transaction.end();
    working.unlock();
    innermost(manager);

    for (const auto& warning : warnings) {
        ErrorDetails::close_with(warning, effect_of(outcome), {});
        manager.report(warning);
    }
    if (hooks) {
        hooks->run_after(outcome, [&](const std::exception_ptr& cause) {
            manager.report(
                located(Error("a hook threw after the transaction had ended as " +
                                  std::string(to_string(outcome.status)) + ": " + message_of(cause),
                              cause),
                        transaction.location()));
        });
    }
    if (has_values) {
        working.lock();
        const auto values = std::exchange(transaction.values, {});
        working.unlock();
    }
    // A resource that has just failed is not tried again at once.
    if (warnings.empty() && outcome.status != Status::unknown) {
        recover_if_due(manager,
                       outcome.status == Status::committed ? no_deadline : transaction.deadline);
    }
}

Outcome roll_back_transaction(TransactionState& transaction) noexcept {
    WorkLock working(transaction.work_mutex);
    auto outcome = roll_back_branches(transaction);
    conclude(transaction, std::move(working), outcome);
    return outcome;
}

bool is_innermost(const TransactionState& transaction, std::uint64_t number) noexcept {
    const auto* request = innermost(transaction.manager());
    return request != nullptr && request->transaction.get() == &transaction &&
           request->number == number;
}

// The transaction is unlocked while a hook runs, so that the hook may work with other threads.
void run_hooks_before_commit(TransactionState& transaction, WorkLock& working) {
    while (true) {
        if (!is_innermost(transaction, 0)) {
            transaction.fail(UsageError("a before-commit hook left a request open"));
        }
        if (transaction.manager().closed()) {
            transaction.fail(
                UsageError("the manager is gone, so the transaction can only roll back"));
        }
        if (transaction.transactional) {
            transaction.check(*request_in(transaction));
        }
        const auto hook = transaction.hooks.take_before_commit();
        if (!hook) {
            return;
        }
        working.unlock();
        hook();
        working.lock();
    }
}

Outcome commit_transaction(TransactionState& transaction) {
    WorkLock working(transaction.work_mutex);
    transaction.committing = true;
    try {
        run_hooks_before_commit(transaction, working);
    } catch (...) {
        working = {};
        roll_back_transaction(transaction);
        throw;
    }
    auto ending = transaction.transactional ? commit_branches(transaction)
                                            : Ending{roll_back_branches(transaction)};
    conclude(transaction, std::move(working), ending.outcome);
    if (ending.failure) {
        std::rethrow_exception(ending.failure);
    }
    return std::move(ending.outcome);
}

void end_savepoint(TransactionState& transaction, Verdict verdict) noexcept {
    const WorkLock working(transaction.work_mutex);
    // The request leaves the stack first, so that its own deadline does not cut its clean-up short.
    const auto request = pop(transaction.manager());
    const auto started = transaction.savepoints[request.level - 1].started;
    if (verdict == Verdict::commit) {
        release_savepoint(transaction, request.level);
    } else {
        roll_back_to_savepoint(transaction, request.level);
    }
    transaction.manager().emit(
        {verdict == Verdict::commit ? EventKind::commit : EventKind::rollback,
         transaction.id,
         request.name,
         {},
         "savepoint",
         {},
         request.depth},
        started);
}

void leave_joined(TransactionState& transaction) noexcept {
    if (pop(transaction.manager()).role == Role::attached) {
        transaction.detach_thread();
    }
}

// The child of a fork() lets go of the parent's transaction without touching its branches.
void disown(TransactionState& transaction, std::uint64_t number, Role role) noexcept {
    erase_request(transaction, number);
    if (role == Role::opener && !transaction.ended()) {
        for (const auto& enlistment : transaction.enlistments) {
            keep_forever(enlistment->branch.release());
        }
        transaction.end();
    }
}

}  // namespace

void require_able_to_end(TransactionState& transaction, std::uint64_t number, Verdict verdict) {
    const auto working = transaction.lock_work();
    if (!is_innermost(transaction, number)) {
        const bool is_here = request_in(transaction, number) != nullptr;
        if (!is_here && transaction.suspended && !transaction.detached) {
            transaction.fail(UsageError("the request is suspended; resume it first"));
        }
        transaction.fail(
            UsageError(std::string(is_here ? "a request that was made inside this one is still open"
                                           : "the request belongs to another thread") +
                       hint_at_detached));
    }
    const auto role = peek(transaction.manager())->role;
    if (role != Role::joiner &&
        transaction.operations > (role == Role::savepoint ? transaction.streams : 0)) {
        transaction.fail(UsageError("the request cannot end in the middle of an operation"));
    }
    if (role == Role::opener && transaction.committing) {
        transaction.fail(UsageError("the request is already committing"));
    }
    if (role == Role::opener && verdict == Verdict::commit && transaction.has_attached_threads()) {
        transaction.fail(UsageError(
            transaction.detached ? "it cannot commit before the request from `attach` has ended"
                                 : "it cannot commit while other threads are attached"));
    }
}

Outcome commit_request(TransactionState& transaction, OwnMark own_mark) {
    const auto& request = *peek(transaction.manager());
    const bool quietly = request.asked_for_rollback && own_mark == OwnMark::rolls_back_quietly;
    if (request.role == Role::opener) {
        return quietly ? roll_back_transaction(transaction) : commit_transaction(transaction);
    }
    if (quietly) {
        roll_back_request(transaction, nullptr);
        return {transaction.status()};
    }
    const bool nested = request.role == Role::savepoint;
    try {
        if (transaction.transactional && (nested || has_passed(request.deadline))) {
            transaction.check(request);
        }
    } catch (...) {
        roll_back_request(transaction, std::current_exception());
        throw;
    }
    if (!nested) {
        leave_joined(transaction);
        return {transaction.status()};
    }
    end_savepoint(transaction, Verdict::commit);
    if (const auto mark = transaction.first_mark()) {
        std::rethrow_exception(mark);
    }
    return {transaction.status()};
}

void roll_back_request(TransactionState& transaction, const std::exception_ptr& cause) noexcept {
    const auto& request = *peek(transaction.manager());
    if (request.role == Role::opener) {
        roll_back_transaction(transaction);
    } else if (request.role == Role::savepoint) {
        end_savepoint(transaction, Verdict::roll_back);
    } else {
        transaction.mark({describe_request(request),
                          cause ? message_of(cause) : "it ended without a commit", cause,
                          request.level, cause != nullptr});
        leave_joined(transaction);
    }
}

void abandon_request(TransactionState& transaction, std::uint64_t number, Role role,
                     const std::exception_ptr& cause) noexcept {
    try {
        if (transaction.inherited() || transaction.ended() || transaction.is_dropped(number)) {
            end_out_of_order(transaction, number, role, {}, false);
            return;
        }
        require_able_to_end(transaction, number, Verdict::roll_back);
        roll_back_request(transaction, cause);
    } catch (const UsageError& error) {
        end_out_of_order(transaction, number, role, error.message(), true);
    }
}

void roll_back_if_dropped(TransactionState& transaction) noexcept {
    if (!transaction.is_dropped(0) || transaction.inherited()) {
        return;
    }
    // A commit in progress finds the mark by itself.
    if (WorkLock working(transaction.work_mutex);
        !transaction.ended() && !transaction.committing && transaction.operations == 0) {
        const auto outcome = roll_back_branches(transaction);
        conclude(transaction, std::move(working), outcome);
    }
}

void end_out_of_order(TransactionState& transaction, std::uint64_t number, Role role,
                      std::string_view why, bool is_misuse) noexcept {
    if (transaction.inherited()) {
        disown(transaction, number, role);
        return;
    }
    if (transaction.ended()) {
        transaction.drop(number);
    } else if (transaction.drop(number)) {
        const bool rolls_back =
            transaction.transactional &&
            transaction.mark({"a request that ended out of order", std::string(why)});
        if (role == Role::attached) {
            transaction.detach_thread();
        }
        roll_back_if_dropped(transaction);
        if (is_misuse) {
            transaction.manager().report(located(
                UsageError(std::string("a request ended out of order") +
                           (rolls_back ? ", so all rolls back: " : ": ") + std::string(why)),
                transaction.location()));
        }
    }
    innermost(transaction.manager());
}

}  // namespace jtx::detail
