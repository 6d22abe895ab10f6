#include "wire/time_limit.hpp"

#include <algorithm>
#include <cerrno>
#include <string>
#include <utility>

namespace jtx::detail::redis {
namespace {

using namespace std::chrono_literals;

// When two checks are further apart than this, the process was stopped or starved in between.
constexpr auto longest_counted_gap = 100ms;
// Asking whether others wait can cost another resource a query.
constexpr auto asking_interval = 50ms;

}  // namespace

TimeLimit::TimeLimit(const Waiter& waiter, std::chrono::milliseconds timeout,
                     std::string_view option)
    : waiter_(waiter),
      timeout_(timeout),
      option_(option),
      expires_at_(checked_at_ + capped(timeout)) {}

TimeLimit TimeLimit::share(std::size_t parts, std::chrono::milliseconds most) const {
    note_blocked();
    return {waiter_, std::min(time_until(end()) / static_cast<int>(parts), most),
            "its share of the time to connect"};
}

Deadline TimeLimit::end() const noexcept {
    return std::min(waiter_.deadline, expires_at_);
}

Deadline TimeLimit::next_check() const noexcept {
    return waiter_.context == nullptr ? end() : std::min(end(), Clock::now() + waiter_.allowance);
}

void TimeLimit::skip_stopped_time(Clock::time_point now) const noexcept {
    if (const auto gap = now - std::exchange(checked_at_, now); gap > longest_counted_gap) {
        expires_at_ += gap - longest_counted_gap;
        quiet_since_ += gap - longest_counted_gap;
    }
}

void TimeLimit::note_progress(Clock::time_point now) const noexcept {
    skip_stopped_time(now);
    quiet_since_ = now;
}

void TimeLimit::check(const std::string& server) const {
    const auto now = Clock::now();
    skip_stopped_time(now);
    if (now >= waiter_.deadline) {
        throw Timeout("the deadline passed while waiting for " + server);
    }
    if (now >= expires_at_) {
        throw ResourceError(server + " did not answer within " + std::string(option_) + " (" +
                                std::to_string(timeout_.count()) + " ms)",
                            ETIMEDOUT);
    }
    const auto quiet = std::chrono::floor<std::chrono::milliseconds>(now - quiet_since_);
    if (waiter_.context == nullptr || quiet < waiter_.allowance ||
        now < asked_at_ + asking_interval) {
        return;
    }
    asked_at_ = now;
    if (waiter_.context->holds_up_others()) {
        throw ResourceError(server + " has not answered for " + std::to_string(quiet.count()) +
                                " ms, and others wait for a lock that this transaction holds",
                            ETIMEDOUT);
    }
}

}  // namespace jtx::detail::redis
