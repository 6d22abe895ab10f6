#include <jtx/transaction.hpp>

#include "operation/operation.hpp"
#include "request/detached.hpp"
#include "request/requests.hpp"
#include "request/suspension.hpp"

namespace jtx {
namespace {

using detail::DetachedCall;
using detail::Hooks;
using detail::TransactionState;

// Locks the transaction. Throws unless this thread may still add hooks and values to it.
std::unique_lock<std::recursive_mutex> lock_to_register(TransactionState& transaction) {
    auto working = transaction.lock_work();
    if (transaction.ended()) {
        transaction.fail(UsageError("the transaction has ended"));
    }
    if (!transaction.detached && detail::request_in(transaction) == nullptr) {
        transaction.fail(UsageError("the transaction is suspended, or belongs to another thread"));
    }
    return working;
}

template <class Hook>
void add_hook(TransactionState& transaction, Hooks::Kind kind, Hook hook) {
    const auto working = lock_to_register(transaction);
    transaction.hooks.add(kind, std::move(hook));
}

}  // namespace

TransactionState& TransactionView::transaction() const {
    if (!transaction_) {
        throw UsageError("this Transaction was moved from");
    }
    return *transaction_;
}

TransactionState& TransactionView::open_transaction() const {
    auto& transaction = this->transaction();
    // The request that opened the transaction stays usable while its before-commit hooks run.
    const bool in_own_commit =
        state_ == State::commit_called && number_ == 0 && !transaction.ended();
    if (state_ != State::open && !in_own_commit) {
        transaction.fail(UsageError("the request has already ended"));
    }
    return transaction;
}

detail::Link TransactionView::link(detail::ResourceRef resource) const {
    auto& transaction = open_transaction();
    auto* entry = transaction.manager().entry(resource);
    if (entry == nullptr) {
        transaction.fail(UsageError("the handle is empty, or comes from another manager"));
    }
    return {
        std::shared_ptr<detail::Enlistment>(transaction_, &detail::enlist(transaction, *entry))};
}

TransactionId TransactionView::id() const {
    return transaction().id;
}

Status TransactionView::status() const noexcept {
    return transaction_ ? transaction_->status() : Status::no_transaction;
}

void TransactionView::set_rollback_only(std::string reason) const {
    // Another thread may be ending the request, so its own state is not looked at.
    auto& transaction = this->transaction();
    if (transaction.inherited()) {
        transaction.fail(UsageError("it belongs to the parent process"));
    }
    auto* request = detail::request_in(transaction, number_);
    auto by = request != nullptr                     ? describe_request(*request)
              : transaction.detached && number_ == 0 ? "the request that opened it"
                                                     : "a call from outside its requests";
    if (transaction.ended() || !transaction.mark({std::move(by), std::move(reason), nullptr,
                                                  request != nullptr ? request->level : 0})) {
        transaction.fail(UsageError("it is too late to mark it rollback-only"));
    }
    if (request != nullptr && transaction.transactional) {
        request->asked_for_rollback = true;
    }
}

void TransactionView::before_commit(std::function<void()> hook) const {
    add_hook(open_transaction(), Hooks::Kind::before_commit, std::move(hook));
}

void TransactionView::after_commit(std::function<void()> hook) const {
    add_hook(open_transaction(), Hooks::Kind::after_commit, std::move(hook));
}

void TransactionView::after_rollback(std::function<void()> hook) const {
    add_hook(open_transaction(), Hooks::Kind::after_rollback, std::move(hook));
}

void TransactionView::after_completion(std::function<void(const Outcome&)> hook) const {
    add_hook(open_transaction(), Hooks::Kind::after_completion, std::move(hook));
}

void TransactionView::interpose(Synchronization synchronization) const {
    auto& transaction = open_transaction();
    add_hook(transaction, Hooks::Kind::interposed_before,
             std::move(synchronization.before_completion));
    add_hook(transaction, Hooks::Kind::interposed_after,
             std::move(synchronization.after_completion));
}

void TransactionView::put_value(const void* key, std::shared_ptr<void> value) const {
    const auto working = lock_to_register(open_transaction());
    transaction_->values[key].swap(value);
}

void* TransactionView::get_value(const void* key) const {
    const auto working = transaction().lock_work();
    const auto found = transaction_->values.find(key);
    return found != transaction_->values.end() ? found->second.get() : nullptr;
}

Transaction& Transaction::operator=(Transaction&& other) noexcept {
    if (this != &other) {
        abandon(nullptr);
        role_ = other.role_;
        managed_ = other.managed_;
        TransactionView::operator=(std::move(other));
    }
    return *this;
}

Transaction::~Transaction() {
    abandon(nullptr);
}

bool Transaction::is_new() const noexcept {
    return transaction_ && transaction_->transactional && role_ == detail::Role::opener;
}

Outcome Transaction::commit() {
    refuse_if_managed();
    return complete();
}

void Transaction::rollback() {
    refuse_if_managed();
    const bool commit_failed = state_ == State::commit_called && is_new() &&
                               transaction_->ended() && status() != Status::committed;
    if (state_ == State::rolled_back || commit_failed) {
        return;
    }
    auto& transaction = open_transaction();
    const DetachedCall call(transaction, role_);
    if (!transaction.ended() && !transaction.is_dropped(number_)) {
        require_able_to_end(transaction, number_, Verdict::roll_back);
    }
    abandon(nullptr);
}

void Transaction::refuse_if_managed() const {
    if (managed_) {
        transaction().fail(
            UsageError("`run` ends its request itself: return, throw, or set_rollback_only"));
    }
}

Outcome Transaction::complete() {
    auto& transaction = open_transaction();
    if (!transaction.inherited() && (transaction.ended() || transaction.is_dropped(number_))) {
        abandon(nullptr);
        if (const auto mark = transaction.first_mark()) {
            std::rethrow_exception(mark);
        }
        if (transaction.status() == Status::rolled_back) {
            transaction.fail(RolledBack("the request that opened it", "it has rolled back"));
        }
        transaction.fail(UsageError("the transaction has ended"));
    }
    const DetachedCall call(transaction, role_);
    require_able_to_end(transaction, number_, Verdict::commit);
    const auto keep_alive = transaction_;
    const auto own_mark = managed_ ? detail::OwnMark::rolls_back_quietly : detail::OwnMark::throws;
    state_ = State::commit_called;
    if (role_ == detail::Role::opener) {
        // A hook may destroy or replace this guard, so nothing here touches it again.
        return commit_request(transaction, own_mark);
    }
    try {
        return commit_request(transaction, own_mark);
    } catch (...) {
        state_ = State::rolled_back;
        throw;
    }
}

void Transaction::abandon(const std::exception_ptr& cause) noexcept {
    if (transaction_ && state_ == State::open) {
        state_ = State::rolled_back;
        const auto keep_alive = transaction_;
        const DetachedCall call(*keep_alive, role_);
        abandon_request(*keep_alive, number_, role_, cause);
    }
}

Suspended::Suspended() noexcept = default;
Suspended::Suspended(Suspended&& other) noexcept = default;
Suspended& Suspended::operator=(Suspended&& other) noexcept = default;
Suspended::~Suspended() = default;

Suspended::operator bool() const noexcept {
    return requests_ && !requests_->requests.empty();
}

}  // namespace jtx
