#include "state/transaction_state.hpp"

#include <algorithm>

namespace jtx::detail {

TransactionState::TransactionState(std::shared_ptr<ManagerState> manager, bool is_transactional,
                                   Mode& mode, Deadline its_deadline)
    : manager_(std::move(manager)),
      transactional(is_transactional),
      id(next_transaction_id()),
      isolation(mode.isolation),
      read_only(mode.read_only),
      deadline(its_deadline),
      scope(std::move(mode.scope)),
      name(std::move(mode.name)),
      started(manager_->stopwatch()),
      status_(is_transactional ? Status::active : Status::no_transaction) {
    manager_->enter();
    if (transactional) {
        manager_->open_transactions.fetch_add(1, std::memory_order_relaxed);
    }
}

void TransactionState::end() noexcept {
    ended_.store(true, std::memory_order_release);
    if (transactional) {
        manager_->open_transactions.fetch_sub(1, std::memory_order_relaxed);
    }
    manager_->leave();
}

void TransactionState::warn(const Error& warning, std::string_view resource) noexcept {
    ErrorDetails::locate(warning, location(resource));
    warnings.push_back(warning);
}

void TransactionState::emit(EventKind kind, Clock::time_point since, std::string_view resource,
                            std::string_view detail) const noexcept {
    if (manager_->observed()) {
        const auto* request = request_in(*this);
        manager_->emit(
            {kind, id, name, resource, detail, {}, request != nullptr ? request->depth : 0}, since);
    }
}

std::unique_lock<std::recursive_mutex> TransactionState::lock_work() {
    if (inherited()) {
        fail(UsageError("it belongs to the parent process; a forked child cannot work in it"));
    }
    return std::unique_lock(work_mutex);
}

bool TransactionState::mark(RollbackMark mark) noexcept {
    if (!transactional) {
        return true;
    }
    const std::lock_guard lock(state_mutex_);
    if (status_ == Status::committing || status_ == Status::committed ||
        status_ == Status::unknown) {
        return false;
    }
    if (marks_.empty() || mark.level < marks_.back().level) {
        marks_.push_back(std::move(mark));
    }
    if (status_ != Status::rolling_back && status_ != Status::rolled_back) {
        status_ = Status::marked_rollback;
    }
    return true;
}

void TransactionState::mark_timed_out(const OpenRequest& request,
                                      const std::exception_ptr& cause) noexcept {
    mark({describe_request(request), message_of(cause), cause,
          has_passed(deadline) ? 0 : request.level});
}

void TransactionState::lift_marks(std::size_t level) noexcept {
    const std::lock_guard lock(state_mutex_);
    std::erase_if(marks_, [&](const RollbackMark& mark) { return mark.level >= level; });
    if (marks_.empty() && status_ == Status::marked_rollback) {
        status_ = Status::active;
    }
}

bool TransactionState::marked_for_good() const noexcept {
    const std::lock_guard lock(state_mutex_);
    return !marks_.empty() && marks_.back().level == 0;
}

std::exception_ptr TransactionState::first_mark() const {
    const std::lock_guard lock(state_mutex_);
    if (marks_.empty()) {
        return nullptr;
    }
    const auto& mark = marks_.front();
    const RolledBack error(mark.by, mark.reason, mark.cause);
    if (mark.nesting_helps) {
        ErrorDetails::close_with(error, Effect::transaction_failed,
                                 "to survive a failure, run its part in a nested request");
    }
    return std::make_exception_ptr(located(error, location()));
}

void TransactionState::check(const OpenRequest& request, std::string_view resource) {
    if (has_passed(request.deadline)) {
        const auto timeout =
            std::make_exception_ptr(located(Timeout("its timeout has passed"), location(resource)));
        mark_timed_out(request, timeout);
        std::rethrow_exception(timeout);
    }
    if (status_ == Status::marked_rollback) {
        if (const auto mark = first_mark()) {
            std::rethrow_exception(mark);
        }
    }
}

bool TransactionState::try_advance(Status status) noexcept {
    const std::lock_guard lock(state_mutex_);
    if (has_attached_threads() || !marks_.empty()) {
        return false;
    }
    status_.store(status, std::memory_order_release);
    return true;
}

void TransactionState::advance(Status status) {
    if (try_advance(status)) {
        return;
    }
    if (const auto mark = first_mark()) {
        std::rethrow_exception(mark);
    }
    fail(UsageError("another thread attached to it during its commit"));
}

void TransactionState::set_status(Status status) noexcept {
    if (transactional) {
        const std::lock_guard lock(state_mutex_);
        status_.store(status, std::memory_order_release);
    }
}

void TransactionState::attach_thread() {
    const std::lock_guard lock(state_mutex_);
    if (status_ != Status::active && status_ != Status::marked_rollback) {
        fail(UsageError("no thread can attach to it, since its status is " +
                        std::string(to_string(status_))));
    }
    ++attached_threads_;
}

void TransactionState::enter_thread() noexcept {
    if (!inherited()) {
        const std::lock_guard lock(work_mutex);
        if (++threads_ == 1) {
            tell_branches(&Branch::resume);
        }
    }
}

void TransactionState::leave_thread() noexcept {
    if (!inherited()) {
        const std::lock_guard lock(work_mutex);
        if (--threads_ == 0) {
            tell_branches(&Branch::suspend);
        }
    }
}

void TransactionState::tell_branches(void (Branch::*change)()) noexcept {
    for (const auto& enlistment : enlistments) {
        try {
            if (enlistment->branch) {
                (*enlistment->branch.*change)();
            }
        } catch (...) {
            enlistment->abandon(resource_failure(enlistment->location()));
        }
    }
}

bool TransactionState::drop(std::uint64_t number) noexcept {
    const std::lock_guard lock(state_mutex_);
    if (std::ranges::count(dropped_, number) > 0) {
        return false;
    }
    dropped_.push_back(number);
    has_dropped_ = true;
    return true;
}

bool TransactionState::is_dropped(std::uint64_t number) const noexcept {
    if (!has_dropped_) {
        return false;
    }
    const std::lock_guard lock(state_mutex_);
    return std::ranges::count(dropped_, number) > 0;
}

std::string describe_request(const OpenRequest& request) {
    const auto& name = name_of(request);
    if (!name.empty()) {
        return "request " + quote(name);
    }
    return request.role == Role::opener
               ? "the request that opened it"
               : "an unnamed request at depth " + std::to_string(request.depth);
}

}  // namespace jtx::detail
