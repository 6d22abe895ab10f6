#pragma once

#include <chrono>
#include <cstddef>
#include <string>
#include <string_view>

#include <jtx/resource.hpp>

#include "support/clock.hpp"

namespace jtx::detail::redis {

/// How long a server may say nothing before jtx takes it for silent.
inline constexpr std::chrono::milliseconds usual_allowance = std::chrono::seconds(1);

/// Who waits for the server.
struct Waiter {
    /// One who waits in any case: recovery, or a transaction past its point of no return.
    Waiter(Deadline given_deadline) noexcept : deadline(given_deadline) {}
    /// A transaction that gives up if it holds up others and the server is quiet for too long.
    Waiter(const Context& given_context,
           std::chrono::milliseconds given_allowance = usual_allowance) noexcept
        : deadline(given_context.deadline()), context(&given_context), allowance(given_allowance) {}

    Deadline deadline;
    const Context* context = nullptr;
    std::chrono::milliseconds allowance{};
};

/// How long one exchange may take: until the waiter's deadline, or for an option's time. Time in
/// which this process did not run counts only towards the deadline.
class TimeLimit {
public:
    TimeLimit(const Waiter& waiter, std::chrono::milliseconds timeout, std::string_view option);

    /// The limit for the first of `parts` steps that share what is left, if that is at most `most`.
    [[nodiscard]] TimeLimit share(std::size_t parts,
                                  std::chrono::milliseconds most = std::chrono::hours(1)) const;

    [[nodiscard]] Deadline end() const noexcept;
    /// By when a call that blocks must return, so that `check` can end the wait.
    [[nodiscard]] Deadline next_check() const noexcept;
    /// Throws Timeout past the deadline, and ResourceError with ETIMEDOUT past the option's time or
    /// when the waiter gives up. Call it every few milliseconds, after looking for the reply.
    void check(const std::string& server) const;
    [[nodiscard]] bool holds_up_others() const noexcept {
        return waiter_.context != nullptr && waiter_.context->holds_up_others();
    }
    /// Says that bytes have moved.
    void note_progress(Clock::time_point now) const noexcept;
    /// Says that the time since the last check was spent waiting for the server, however long.
    void note_blocked() const noexcept { checked_at_ = Clock::now(); }
    [[nodiscard]] Clock::time_point quiet_since() const noexcept { return quiet_since_; }

private:
    void skip_stopped_time(Clock::time_point now) const noexcept;

    Waiter waiter_;
    std::chrono::milliseconds timeout_;
    std::string_view option_;
    // These follow the wait, which those who only pass a limit on need not know of.
    mutable Clock::time_point checked_at_ = Clock::now();
    mutable Clock::time_point quiet_since_ = checked_at_;
    mutable Clock::time_point expires_at_;
    mutable Clock::time_point asked_at_{};
};

}  // namespace jtx::detail::redis
