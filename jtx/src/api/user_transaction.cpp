#include <jtx/user_transaction.hpp>

#include "request/requests.hpp"

namespace jtx {
namespace {

const detail::OpenRequest* request_in_transaction(const detail::ManagerState& manager) noexcept {
    const auto* request = detail::innermost(manager);
    return request != nullptr && request->transaction->transactional ? request : nullptr;
}

std::shared_ptr<detail::TransactionState> begun_transaction(const detail::ManagerState& manager,
                                                            Verdict verdict) {
    const auto* request = request_in_transaction(manager);
    if (request == nullptr) {
        throw UsageError("this thread has no transaction");
    }
    auto transaction = request->transaction;
    if (request->flat_owner == nullptr) {
        transaction->fail(
            UsageError("the innermost request does not come from UserTransaction::begin"));
    }
    require_able_to_end(*transaction, request->number, verdict);
    return transaction;
}

}  // namespace

UserTransaction::~UserTransaction() {
    // This loop counts positions, since each rollback shortens the stack.
    const auto& requests = detail::thread_requests();
    for (auto count = requests.size(); count > 0; count = std::min(count - 1, requests.size())) {
        if (const auto& request = requests[count - 1]; request.flat_owner == this) {
            const auto transaction = request.transaction;
            abandon_request(*transaction, request.number, request.role, nullptr);
        }
    }
}

void UserTransaction::begin() {
    if (const auto* request = request_in_transaction(*manager_)) {
        request->transaction->fail(
            PropagationError("UserTransaction::begin cannot run in a transaction"));
    }
    Mode mode;
    open_request(manager_, mode, detail::after(timeout_.load())).flat_owner = this;
}

Outcome UserTransaction::commit() {
    return commit_request(*begun_transaction(*manager_, Verdict::commit), detail::OwnMark::throws);
}

void UserTransaction::rollback() {
    roll_back_request(*begun_transaction(*manager_, Verdict::roll_back), nullptr);
}

void UserTransaction::set_rollback_only(std::string reason) {
    const auto* request = request_in_transaction(*manager_);
    if (request == nullptr) {
        throw UsageError("this thread has no transaction");
    }
    TransactionView(request->transaction, request->number).set_rollback_only(std::move(reason));
}

Status UserTransaction::status() const {
    const auto* request = request_in_transaction(*manager_);
    return request != nullptr ? request->transaction->status() : Status::no_transaction;
}

void UserTransaction::set_timeout(std::optional<std::chrono::milliseconds> timeout) noexcept {
    timeout_ = timeout.value_or(std::chrono::milliseconds::max());
}

}  // namespace jtx
