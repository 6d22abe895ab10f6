#include <jtx/transaction.hpp>

#include "operation/operation.hpp"
#include "request/requests.hpp"
#include "request/suspension.hpp"

namespace jtx {
namespace {

using detail::Hooks;
using detail::Unit;

// The turn of a unit that can still take hooks and values from this thread.
std::unique_lock<std::recursive_mutex> turn_to_register(Unit& unit) {
    auto turn = unit.take_turn();
    if (unit.ended()) {
        unit.fail(UsageError("the transaction has ended"));
    }
    if (detail::frame_of(unit) == nullptr) {
        unit.fail(UsageError("the transaction is suspended, or belongs to another thread"));
    }
    return turn;
}

template <class Hook>
void add_hook(Unit& unit, Hooks::Kind kind, Hook hook) {
    const auto turn = turn_to_register(unit);
    unit.hooks.add(kind, std::move(hook));
}

}  // namespace

Unit& TransactionView::unit() const {
    if (!unit_) {
        throw UsageError("this Transaction was moved from");
    }
    return *unit_;
}

Unit& TransactionView::open_unit() const {
    auto& unit = this->unit();
    // The opener's before-commit hooks still work through it.
    const bool in_own_commit = state_ == State::commit_called && request_ == 0 && !unit.ended();
    if (state_ != State::open && !in_own_commit) {
        unit.fail(UsageError("the request has already ended"));
    }
    return unit;
}

detail::Link TransactionView::link(detail::SlotRef resource) const {
    auto& unit = open_unit();
    auto* slot = unit.engine().slot(resource);
    if (slot == nullptr) {
        unit.fail(UsageError("the handle is empty, or comes from another manager"));
    }
    return {std::shared_ptr<detail::Enlistment>(unit_, &detail::enlist(unit, *slot))};
}

TransactionId TransactionView::id() const {
    return unit().id;
}

Status TransactionView::status() const noexcept {
    return unit_ ? unit_->status() : Status::no_transaction;
}

void TransactionView::set_rollback_only(std::string reason) const {
    // Another thread may be ending the request, so its own state is not looked at.
    auto& unit = this->unit();
    if (unit.inherited()) {
        unit.fail(UsageError("it belongs to the parent process"));
    }
    auto* frame = detail::frame_of(unit, request_);
    if (unit.ended() ||
        !unit.mark(
            {frame != nullptr ? describe_request(*frame) : "a call from outside its requests",
             std::move(reason), nullptr, frame != nullptr ? frame->level : 0})) {
        unit.fail(UsageError("it is too late to mark it rollback-only"));
    }
    if (frame != nullptr && unit.transactional) {
        frame->asked_for_rollback = true;
    }
}

void TransactionView::before_commit(std::function<void()> hook) const {
    add_hook(open_unit(), Hooks::Kind::before_commit, std::move(hook));
}

void TransactionView::after_commit(std::function<void()> hook) const {
    add_hook(open_unit(), Hooks::Kind::after_commit, std::move(hook));
}

void TransactionView::after_rollback(std::function<void()> hook) const {
    add_hook(open_unit(), Hooks::Kind::after_rollback, std::move(hook));
}

void TransactionView::after_completion(std::function<void(const Outcome&)> hook) const {
    add_hook(open_unit(), Hooks::Kind::after_completion, std::move(hook));
}

void TransactionView::interpose(Synchronization synchronization) const {
    auto& unit = open_unit();
    add_hook(unit, Hooks::Kind::interposed_before, std::move(synchronization.before_completion));
    add_hook(unit, Hooks::Kind::interposed_after, std::move(synchronization.after_completion));
}

void TransactionView::put_value(const void* key, std::shared_ptr<void> value) const {
    const auto turn = turn_to_register(open_unit());
    unit_->values[key].swap(value);
}

void* TransactionView::get_value(const void* key) const {
    const auto turn = unit().take_turn();
    const auto found = unit_->values.find(key);
    return found != unit_->values.end() ? found->second.get() : nullptr;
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
    return unit_ && unit_->transactional && role_ == detail::Role::opener;
}

Outcome Transaction::commit() {
    refuse_if_managed();
    return complete();
}

void Transaction::rollback() {
    refuse_if_managed();
    const bool commit_failed = state_ == State::commit_called && is_new() && unit_->ended() &&
                               status() != Status::committed;
    if (state_ == State::rolled_back || commit_failed) {
        return;
    }
    auto& unit = open_unit();
    if (!unit.ended() && !unit.is_dropped(request_)) {
        require_turn_to_end(unit, request_, Verdict::roll_back);
    }
    abandon(nullptr);
}

void Transaction::refuse_if_managed() const {
    if (managed_) {
        unit().fail(
            UsageError("`run` ends its request itself: return, throw, or set_rollback_only"));
    }
}

Outcome Transaction::complete() {
    auto& unit = open_unit();
    if (!unit.inherited() && (unit.ended() || unit.is_dropped(request_))) {
        abandon(nullptr);
        if (const auto mark = unit.first_mark()) {
            std::rethrow_exception(mark);
        }
        if (unit.status() == Status::rolled_back) {
            unit.fail(RolledBack("the request that opened it", "it has rolled back"));
        }
        unit.fail(UsageError("the transaction has ended"));
    }
    require_turn_to_end(unit, request_, Verdict::commit);
    const auto keep_alive = unit_;
    const auto own_mark = managed_ ? detail::OwnMark::rolls_back_quietly : detail::OwnMark::throws;
    state_ = State::commit_called;
    if (role_ == detail::Role::opener) {
        // A hook may destroy or replace this guard, so nothing here touches it again.
        return commit_request(unit, own_mark);
    }
    try {
        return commit_request(unit, own_mark);
    } catch (...) {
        state_ = State::rolled_back;
        throw;
    }
}

void Transaction::abandon(const std::exception_ptr& cause) noexcept {
    if (unit_ && state_ == State::open) {
        state_ = State::rolled_back;
        const auto keep_alive = unit_;
        abandon_request(*keep_alive, request_, role_, cause);
    }
}

Suspended::Suspended() noexcept = default;
Suspended::Suspended(Suspended&& other) noexcept = default;
Suspended& Suspended::operator=(Suspended&& other) noexcept = default;
Suspended::~Suspended() = default;

Suspended::operator bool() const noexcept {
    return frames_ && !frames_->frames.empty();
}

}  // namespace jtx
