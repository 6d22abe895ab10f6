#pragma once

#include <memory>

#include "state/request_stack.hpp"
#include "state/transaction_state.hpp"

// These functions open and end requests. The caller keeps the TransactionState alive meanwhile.

namespace jtx::detail {

/// Whether a new request takes account of the requests that its thread has open.
enum class Outer { heeded, ignored };

/// These two put a request on the thread's stack. The first may move the texts out of `mode`. The
/// second joins another thread's transaction on behalf of that thread's request number `host`.
OpenRequest& open_request(const std::shared_ptr<ManagerState>& manager, Mode& mode,
                          Deadline deadline, Outer outer_requests = Outer::heeded);
OpenRequest& attach_request(const ManagerState& manager,
                            const std::shared_ptr<TransactionState>& transaction,
                            std::uint64_t host);

/// What commit does with a request that called `set_rollback_only` itself.
enum class OwnMark { throws, rolls_back_quietly };

/// Throws UsageError, and changes nothing, unless the request can end now and on this thread.
void require_able_to_end(TransactionState& transaction, std::uint64_t number, Verdict verdict);
/// These two end the thread's innermost request, whatever they throw.
Outcome commit_request(TransactionState& transaction, OwnMark own_mark);
void roll_back_request(TransactionState& transaction, const std::exception_ptr& cause) noexcept;

/// Rolls a request back from any thread. If it is not this thread's innermost, that is reported.
void abandon_request(TransactionState& transaction, std::uint64_t number, Role role,
                     const std::exception_ptr& cause) noexcept;
/// Ends a request that is not this thread's innermost. Its transaction can then only roll back.
void end_out_of_order(TransactionState& transaction, std::uint64_t number, Role role,
                      std::string_view why, bool is_misuse) noexcept;
/// Rolls back a transaction whose opening request was ended out of order, unless one of its
/// operations is still running.
void roll_back_if_dropped(TransactionState& transaction) noexcept;

}  // namespace jtx::detail
