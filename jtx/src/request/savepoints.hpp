#pragma once

#include "state/transaction_state.hpp"

// A nested request is one savepoint on every branch of its transaction. The caller of these
// functions holds the transaction's `work_mutex`.

namespace jtx::detail {

/// Throws PropagationError if the resource has no savepoints.
void require_savepoints(const TransactionState& transaction, const ResourceEntry& entry);

/// Sets a savepoint on all branches, or on none. Returns its level.
std::size_t set_savepoint(TransactionState& transaction, std::uint64_t number);
/// Notes that a thread has attached to the request number `host`. This one takes the mutex itself.
void note_attached_thread(TransactionState& transaction, std::uint64_t host);
/// Keeps the work since the savepoint. If a resource fails, the transaction can only roll back.
void release_savepoint(TransactionState& transaction, std::size_t level) noexcept;
/// Drops the work, hooks and rollback marks since the savepoint. If that fails, the transaction can
/// only roll back.
void roll_back_to_savepoint(TransactionState& transaction, std::size_t level) noexcept;

}  // namespace jtx::detail
