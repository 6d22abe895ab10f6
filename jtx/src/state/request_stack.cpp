#include "state/request_stack.hpp"

#include <algorithm>
#include <array>

#include "state/transaction_state.hpp"
#include "support/platform/one_per_thread.hpp"

namespace jtx::detail {
namespace {

// The first few requests lie in the thread's own storage, so that a request seldom allocates.
struct Stack {
    static constexpr std::size_t usual_depth = 8;

    Stack() { requests.reserve(usual_depth); }

    void end_with_thread() noexcept {
        while (!requests.empty()) {
            const auto request = std::move(requests.back());
            requests.pop_back();
            request.end_with_thread(request);
        }
    }

    alignas(OpenRequest) std::array<std::byte, usual_depth * sizeof(OpenRequest)> storage;
    std::pmr::monotonic_buffer_resource memory{storage.data(), storage.size(),
                                               std::pmr::new_delete_resource()};
    std::pmr::vector<OpenRequest> requests{&memory};
};

template <class Matches>
OpenRequest* find_innermost(const Matches& matches) noexcept {
    if (auto* own = OnePerThread<Stack>::find()) {
        for (auto request = own->requests.rbegin(); request != own->requests.rend(); ++request) {
            if (matches(*request)) {
                return &*request;
            }
        }
    }
    return nullptr;
}

bool brings_its_transaction(Role role) noexcept {
    return role == Role::opener || role == Role::attached;
}

// An attached thread stays in a transaction that has ended. Otherwise its next request would open a
// new transaction, and commit by itself.
bool is_over(const OpenRequest& request) noexcept {
    const auto& transaction = *request.transaction;
    return transaction.is_dropped(request.number) ||
           (transaction.ended() &&
            (request.attached == 0 || transaction.is_dropped(request.attached)));
}

}  // namespace

std::pmr::vector<OpenRequest>& thread_requests() noexcept {
    return OnePerThread<Stack>::get().requests;
}

OpenRequest* peek(const ManagerState& manager) noexcept {
    return find_innermost(
        [&](const OpenRequest& request) { return &request.transaction->manager() == &manager; });
}

OpenRequest* innermost(const ManagerState& manager) noexcept {
    auto* request = peek(manager);
    while (request != nullptr && is_over(*request)) {
        pop(manager);
        request = peek(manager);
    }
    return request;
}

OpenRequest* request_in(const TransactionState& transaction) noexcept {
    return find_innermost(
        [&](const OpenRequest& request) { return request.transaction.get() == &transaction; });
}

OpenRequest* request_in(const TransactionState& transaction, std::uint64_t number) noexcept {
    return find_innermost([&](const OpenRequest& request) {
        return request.transaction.get() == &transaction && request.number == number;
    });
}

OpenRequest& push(OpenRequest&& request) {
    const auto* outer = peek(request.transaction->manager());
    auto* covered = outer != nullptr && brings_its_transaction(request.role)
                        ? outer->transaction.get()
                        : nullptr;
    request.depth = outer != nullptr ? outer->depth + 1 : 0;
    auto& pushed = thread_requests().emplace_back(std::move(request));
    if (covered != nullptr) {
        covered->leave_thread();
    }
    if (pushed.role == Role::attached) {
        pushed.transaction->enter_thread();
    }
    return pushed;
}

OpenRequest pop(const ManagerState& manager) noexcept {
    auto& requests = thread_requests();
    const auto position = requests.begin() + (peek(manager) - requests.data());
    auto request = std::move(*position);
    requests.erase(position);
    if (request.role == Role::attached) {
        request.transaction->leave_thread();
    }
    if (const auto* outer = peek(manager);
        outer != nullptr && brings_its_transaction(request.role)) {
        outer->transaction->enter_thread();
    }
    return request;
}

void erase_request(const TransactionState& transaction, std::uint64_t number) noexcept {
    std::erase_if(thread_requests(), [&](const OpenRequest& request) {
        return request.transaction.get() == &transaction && request.number == number;
    });
}

bool thread_holds_branches() noexcept {
    return std::ranges::any_of(thread_requests(), [](const OpenRequest& request) {
        return request.transaction->has_begun && !request.transaction->ended() &&
               !request.transaction->inherited();
    });
}

void for_each_branch_of_thread(const std::function<void(const Enlistment&)>& visit) {
    for (std::size_t index = 0; index < thread_requests().size(); ++index) {
        const auto& request = thread_requests()[index];
        if (!brings_its_transaction(request.role) || request.transaction->inherited()) {
            continue;
        }
        auto& transaction = *request.transaction;
        if (const std::unique_lock working(transaction.work_mutex, std::try_to_lock); working) {
            for (const auto& enlistment : transaction.enlistments) {
                if (enlistment->branch) {
                    visit(*enlistment);
                }
            }
        }
    }
}

}  // namespace jtx::detail
