#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <memory_resource>
#include <string>
#include <vector>

#include <jtx/wait.hpp>

// Each thread keeps its open requests, of all managers, on one stack.

namespace jtx::detail {

class ManagerState;
class Enlistment;
class TransactionState;

/// How a request takes part in its transaction.
enum class Role : std::uint8_t { opener, joiner, savepoint, attached };

/// One open request. Its `number` is unique within its transaction, and 0 for the opener.
struct OpenRequest {
    std::shared_ptr<TransactionState> transaction;
    std::uint64_t number = 0;
    Role role = Role::opener;
    /// How many savepoints enclose its work, its own included.
    std::size_t level = 0;
    bool read_only = false;
    Deadline deadline = no_deadline;
    std::string name{};
    /// How many requests of its manager enclose it.
    std::size_t depth = 0;
    /// The number of the request by which this thread attached to the transaction, or 0 if it did
    /// not.
    std::uint64_t attached = 0;
    bool asked_for_rollback = false;
    /// The UserTransaction that began it, if one did.
    const void* flat_owner = nullptr;
    /// Is called if its thread ends while it is open.
    void (*end_with_thread)(const OpenRequest&) noexcept = nullptr;
};

/// This thread's stack. Opening a request may move its elements.
std::pmr::vector<OpenRequest>& thread_requests() noexcept;

/// The thread's innermost request of that manager, or null. It first takes off the stack those that
/// were ended out of order.
OpenRequest* innermost(const ManagerState& manager) noexcept;
/// The same, without taking anything off.
OpenRequest* peek(const ManagerState& manager) noexcept;
/// The thread's innermost request in `transaction`, or null.
OpenRequest* request_in(const TransactionState& transaction) noexcept;
OpenRequest* request_in(const TransactionState& transaction, std::uint64_t number) noexcept;

/// These also tell the transactions concerned that they leave this thread, or come back to it.
OpenRequest& push(OpenRequest&& request);
OpenRequest pop(const ManagerState& manager) noexcept;
/// Takes a request off the stack wherever it is, and tells nobody.
void erase_request(const TransactionState& transaction, std::uint64_t number) noexcept;

/// Whether any of the thread's transactions has begun a resource, and so may hold locks.
bool thread_holds_branches() noexcept;
/// Visits the branches of this thread's transactions. It skips a transaction in which another
/// thread is working just now.
void for_each_branch_of_thread(const std::function<void(const Enlistment&)>& visit);

}  // namespace jtx::detail
