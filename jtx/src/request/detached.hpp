#pragma once

#include <memory>

#include "state/transaction_state.hpp"

// A detached transaction is suspended between its calls. Each call puts it on the calling thread's
// stack, so that operations, hooks and the commit run as they do for any other transaction.

namespace jtx::detail {

/// Opens a transaction as if the thread had none, and leaves it on no thread's stack.
std::shared_ptr<TransactionState> open_detached(const std::shared_ptr<ManagerState>& manager,
                                                Mode& mode, Deadline deadline);

/// Makes a detached transaction this thread's current one for the length of a call. It does nothing
/// for any other transaction, or for one that is the current one already.
class DetachedCall {
public:
    /// For an operation, which runs in whichever request of the transaction is the innermost.
    explicit DetachedCall(TransactionState& transaction) {
        if (transaction.detached) {
            const auto* top = innermost(transaction.manager());
            enter(transaction, top != nullptr && top->transaction.get() == &transaction);
        }
    }
    /// For ending a request that has this role. Only the opener is ever off the stack.
    DetachedCall(TransactionState& transaction, Role role) {
        if (transaction.detached && role == Role::opener) {
            enter(transaction, request_in(transaction, 0) != nullptr);
        }
    }
    DetachedCall(const DetachedCall&) = delete;
    DetachedCall& operator=(const DetachedCall&) = delete;
    ~DetachedCall() {
        if (entered_) {
            leave();
        }
    }

private:
    void enter(TransactionState& transaction, bool is_on_stack);
    void leave() noexcept;

    std::shared_ptr<TransactionState> entered_;
};

}  // namespace jtx::detail
