#include "request/detached.hpp"

#include "request/requests.hpp"
#include "request/savepoints.hpp"
#include "request/suspension.hpp"

namespace jtx::detail {
namespace {

void take_off_thread(const std::shared_ptr<TransactionState>& transaction) noexcept {
    const auto& manager = transaction->manager();
    if (const auto* top = innermost(manager);
        top != nullptr && top->transaction == transaction && top->role == Role::opener) {
        pop(manager);
    } else {
        // It has ended, or a callback has left a request open above it.
        erase_request(*transaction, 0);
    }
    if (!transaction->ended()) {
        transaction->leave_thread();
        set_suspended(transaction, true);
    }
}

}  // namespace

std::shared_ptr<TransactionState> open_detached(const std::shared_ptr<ManagerState>& manager,
                                                Mode& mode, Deadline deadline) {
    auto transaction = open_request(manager, mode, deadline, Outer::ignored).transaction;
    transaction->detached = true;
    transaction->note_thread();
    take_off_thread(transaction);
    return transaction;
}

void DetachedCall::enter(TransactionState& transaction, bool is_on_stack) {
    transaction.note_thread();
    if (is_on_stack || transaction.inherited() || transaction.ended() ||
        transaction.is_dropped(0)) {
        return;
    }
    innermost(transaction.manager());
    auto shared = transaction.shared_from_this();
    push({.transaction = shared,
          .read_only = transaction.read_only,
          .deadline = transaction.deadline});
    entered_ = std::move(shared);
    set_suspended(entered_, false);
    note_attached_thread(transaction, 0);
    transaction.enter_thread();
}

void DetachedCall::leave() noexcept {
    take_off_thread(entered_);
}

}  // namespace jtx::detail
