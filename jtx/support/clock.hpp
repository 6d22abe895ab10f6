#pragma once

#include <algorithm>
#include <chrono>
#include <optional>

#include <jtx/wait.hpp>

namespace jtx::detail {

using Clock = std::chrono::steady_clock;

/// `start + span`, or no_deadline where that would overflow.
inline Deadline after(std::chrono::milliseconds span, Deadline start = Clock::now()) noexcept {
    const auto room = std::chrono::floor<std::chrono::milliseconds>(no_deadline - start);
    return span >= room ? no_deadline : start + std::max(span, std::chrono::milliseconds::zero());
}

/// Caps a timeout at 24 days, so that its milliseconds fit the `int` that systems and servers take.
constexpr std::chrono::milliseconds capped(std::chrono::milliseconds timeout) noexcept {
    return std::clamp<std::chrono::milliseconds>(timeout, {}, std::chrono::days(24));
}

/// The time that is left, rounded up and capped.
inline std::chrono::milliseconds time_until(Deadline deadline) noexcept {
    const auto now = Clock::now();
    return capped(std::chrono::ceil<std::chrono::milliseconds>(std::max(deadline, now) - now));
}

inline Deadline deadline_for(std::optional<std::chrono::milliseconds> timeout) noexcept {
    return timeout ? after(*timeout) : no_deadline;
}

/// Reads the clock only if there is a deadline.
inline bool has_passed(Deadline deadline) noexcept {
    return deadline != no_deadline && Clock::now() >= deadline;
}

}  // namespace jtx::detail
