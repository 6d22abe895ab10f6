#include "request/suspension.hpp"

#include <algorithm>
#include <map>

#include "base/process.hpp"
#include "commit/commit.hpp"
#include "request/requests.hpp"

namespace jtx::detail {
namespace {

// The suspended transactions that have a deadline, earliest first.
struct SuspendedDeadlines {
    std::mutex mutex;
    std::map<std::pair<Deadline, TransactionId>, std::shared_ptr<TransactionState>> transactions;
    std::atomic<Deadline> earliest{no_deadline};

    void note_earliest() {
        earliest = transactions.empty() ? no_deadline : transactions.begin()->first.first;
    }
};

void set_all_suspended(const std::vector<OpenRequest>& requests, bool is_suspended) {
    for (const auto& request : requests) {
        if (request.role == Role::opener) {
            set_suspended(request.transaction, is_suspended);
        }
    }
}

// Rolls back the branches of an overdue transaction. Its hooks run later, on the thread that ends
// it. Returns false if a thread may be using it just now.
bool try_to_expire(TransactionState& transaction) {
    if (transaction.inherited()) {
        return true;
    }
    const std::unique_lock working(transaction.work_mutex, std::try_to_lock);
    if (!working || transaction.has_attached_threads() ||
        (transaction.lent_native_handle && !transaction.was_last_on_this_thread())) {
        return false;
    }
    if (transaction.suspended && !transaction.ended()) {
        transaction.mark({"its timeout", transaction.detached
                                             ? "the timeout passed between two of its calls"
                                             : "the timeout passed while it was suspended"});
        roll_back_branches(transaction);
    }
    return true;
}

}  // namespace

void set_suspended(const std::shared_ptr<TransactionState>& transaction, bool is_suspended) {
    if (transaction->inherited()) {
        return;
    }
    const std::lock_guard working(transaction->work_mutex);
    transaction->suspended = is_suspended;
    if (transaction->transactional && transaction->deadline != no_deadline) {
        auto& list = one_per_process<SuspendedDeadlines>();
        const std::lock_guard lock(list.mutex);
        if (is_suspended) {
            list.transactions[{transaction->deadline, transaction->id}] = transaction;
        } else {
            list.transactions.erase({transaction->deadline, transaction->id});
        }
        list.note_earliest();
    }
}

SuspendedRequests::~SuspendedRequests() {
    set_all_suspended(requests, false);
    std::for_each(requests.rbegin(), requests.rend(), [](const OpenRequest& request) {
        end_out_of_order(*request.transaction, request.number, request.role,
                         "it was suspended, and its token was dropped", false);
    });
}

std::unique_ptr<SuspendedRequests> suspend_thread(const std::shared_ptr<ManagerState>& manager) {
    auto token = std::make_unique<SuspendedRequests>(manager);
    if (innermost(*manager) == nullptr) {
        return token;
    }
    auto& requests = thread_requests();
    const auto is_ours = [&](const OpenRequest& request) {
        return &request.transaction->manager() == manager.get();
    };
    for (const auto& request : requests) {
        if (is_ours(request)) {
            const auto working = request.transaction->lock_work();
            if (request.transaction->operations > 0 || request.transaction->committing) {
                request.transaction->fail(
                    UsageError("it cannot be suspended during an operation or commit"));
            }
        }
    }
    std::ranges::copy_if(requests, std::back_inserter(token->requests), is_ours);
    token->requests.back().transaction->leave_thread();
    std::erase_if(requests, is_ours);
    set_all_suspended(token->requests, true);
    return token;
}

void resume_thread(const ManagerState& manager, SuspendedRequests& token) {
    if (token.manager.get() != &manager) {
        throw UsageError("the token comes from another manager");
    }
    const auto* outer = innermost(manager);
    if (outer != nullptr && outer->transaction->transactional) {
        outer->transaction->fail(
            UsageError("this thread is in it, and cannot resume another over it"));
    }
    if (token.requests.empty()) {
        return;
    }
    if (const auto& transaction = *token.requests.back().transaction; transaction.inherited()) {
        transaction.fail(UsageError("it belongs to the parent process"));
    }
    auto depth = outer != nullptr ? outer->depth + 1 : 0;
    auto* covered = outer != nullptr ? outer->transaction.get() : nullptr;
    auto& requests = thread_requests();
    requests.reserve(requests.size() + token.requests.size());
    if (covered != nullptr) {
        covered->leave_thread();
    }
    set_all_suspended(token.requests, false);
    for (auto& request : std::exchange(token.requests, {})) {
        request.depth = depth++;
        requests.push_back(std::move(request));
    }
    requests.back().transaction->enter_thread();
}

bool expire_suspended(Clock::time_point now) noexcept {
    auto& list = one_per_process<SuspendedDeadlines>();
    if (now < list.earliest.load()) {
        return false;
    }
    std::vector<std::shared_ptr<TransactionState>> overdue;
    {
        const std::lock_guard lock(list.mutex);
        for (auto entry = list.transactions.begin();
             entry != list.transactions.end() && entry->first.first <= now; ++entry) {
            overdue.push_back(entry->second);
        }
    }
    bool expired = false;
    for (const auto& transaction : overdue) {
        // A rollback may itself wait and so come here again. It must then skip its own transaction.
        if (transaction->status() != Status::rolling_back && try_to_expire(*transaction)) {
            const std::lock_guard lock(list.mutex);
            list.transactions.erase({transaction->deadline, transaction->id});
            list.note_earliest();
            expired = true;
        }
    }
    return expired;
}

}  // namespace jtx::detail
