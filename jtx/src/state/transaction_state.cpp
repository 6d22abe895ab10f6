#include "state/transaction_state.hpp"

#include <algorithm>

#include "base/process.hpp"

namespace jtx::detail {

Unit::Unit(std::shared_ptr<Engine> engine, bool is_transactional, Mode& mode, Deadline its_deadline)
    : engine_(std::move(engine)),
      transactional(is_transactional),
      id(next_transaction_id()),
      isolation(mode.isolation),
      read_only(mode.read_only),
      deadline(its_deadline),
      scope(std::move(mode.scope)),
      name(std::move(mode.name)),
      started(engine_->stopwatch()),
      status_(is_transactional ? Status::active : Status::no_transaction) {
    engine_->enter();
    if (transactional) {
        engine_->open_transactions.fetch_add(1, std::memory_order_relaxed);
    }
}

void Unit::end() noexcept {
    ended_.store(true, std::memory_order_release);
    if (transactional) {
        engine_->open_transactions.fetch_sub(1, std::memory_order_relaxed);
    }
    engine_->leave();
}

void Unit::warn(const Error& warning, std::string_view resource) noexcept {
    ErrorDetails::locate(warning, place(resource));
    warnings.push_back(warning);
}

void Unit::emit(EventKind kind, Clock::time_point since, std::string_view resource,
                std::string_view detail) const noexcept {
    if (engine_->observed()) {
        const auto* frame = frame_of(*this);
        engine_->emit({kind, id, name, resource, detail, {}, frame != nullptr ? frame->depth : 0},
                      since);
    }
}

std::unique_lock<std::recursive_mutex> Unit::take_turn() {
    if (inherited()) {
        fail(UsageError("it belongs to the parent process; a forked child cannot work in it"));
    }
    return std::unique_lock(turn);
}

bool Unit::mark(Mark mark) noexcept {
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

void Unit::mark_timed_out(const Frame& frame, const std::exception_ptr& cause) noexcept {
    mark({describe_request(frame), message_of(cause), cause,
          has_passed(deadline) ? 0 : frame.level});
}

void Unit::lift_marks(std::size_t level) noexcept {
    const std::lock_guard lock(state_mutex_);
    std::erase_if(marks_, [&](const Mark& mark) { return mark.level >= level; });
    if (marks_.empty() && status_ == Status::marked_rollback) {
        status_ = Status::active;
    }
}

bool Unit::marked_for_good() const noexcept {
    const std::lock_guard lock(state_mutex_);
    return !marks_.empty() && marks_.back().level == 0;
}

std::exception_ptr Unit::first_mark() const {
    const std::lock_guard lock(state_mutex_);
    if (marks_.empty()) {
        return nullptr;
    }
    const auto& mark = marks_.front();
    return std::make_exception_ptr(located(RolledBack(mark.by, mark.reason, mark.cause), place()));
}

void Unit::check(const Frame& frame, std::string_view resource) {
    if (has_passed(frame.deadline)) {
        const auto timeout =
            std::make_exception_ptr(located(Timeout("its timeout has passed"), place(resource)));
        mark_timed_out(frame, timeout);
        std::rethrow_exception(timeout);
    }
    if (status_ == Status::marked_rollback) {
        if (const auto mark = first_mark()) {
            std::rethrow_exception(mark);
        }
    }
}

bool Unit::try_advance(Status status) noexcept {
    const std::lock_guard lock(state_mutex_);
    if (has_guests() || !marks_.empty()) {
        return false;
    }
    status_.store(status, std::memory_order_release);
    return true;
}

void Unit::advance(Status status) {
    if (try_advance(status)) {
        return;
    }
    if (const auto mark = first_mark()) {
        std::rethrow_exception(mark);
    }
    fail(UsageError("another thread attached to it during its commit"));
}

void Unit::set_status(Status status) noexcept {
    if (transactional) {
        const std::lock_guard lock(state_mutex_);
        status_.store(status, std::memory_order_release);
    }
}

void Unit::add_guest() {
    const std::lock_guard lock(state_mutex_);
    if (status_ != Status::active && status_ != Status::marked_rollback) {
        fail(UsageError("no thread can attach to it, since its status is " +
                        std::string(to_string(status_))));
    }
    ++guests_;
}

void Unit::enter_thread() noexcept {
    if (!inherited()) {
        const std::lock_guard lock(turn);
        if (++threads_ == 1) {
            tell_branches(&Branch::resume);
        }
    }
}

void Unit::leave_thread() noexcept {
    if (!inherited()) {
        const std::lock_guard lock(turn);
        if (--threads_ == 0) {
            tell_branches(&Branch::suspend);
        }
    }
}

void Unit::tell_branches(void (Branch::*change)()) noexcept {
    for (const auto& enlistment : enlistments) {
        try {
            if (enlistment->branch) {
                (*enlistment->branch.*change)();
            }
        } catch (...) {
            enlistment->abandon(resource_failure(enlistment->place()));
        }
    }
}

bool Unit::drop(std::uint64_t request) noexcept {
    const std::lock_guard lock(state_mutex_);
    if (std::ranges::count(dropped_, request) > 0) {
        return false;
    }
    dropped_.push_back(request);
    has_dropped_ = true;
    return true;
}

bool Unit::is_dropped(std::uint64_t request) const noexcept {
    if (!has_dropped_) {
        return false;
    }
    const std::lock_guard lock(state_mutex_);
    return std::ranges::count(dropped_, request) > 0;
}

std::string describe_request(const Frame& frame) {
    const auto& name = name_of(frame);
    if (!name.empty()) {
        return "request " + quote(name);
    }
    return frame.role == Role::opener
               ? "the request that opened it"
               : "an unnamed request at depth " + std::to_string(frame.depth);
}

}  // namespace jtx::detail
