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

inline Deadline deadline_for(std::optional<std::chrono::milliseconds> timeout) noexcept {
    return timeout ? after(*timeout) : no_deadline;
}

/// Reads the clock only if there is a deadline.
inline bool has_passed(Deadline deadline) noexcept {
    return deadline != no_deadline && Clock::now() >= deadline;
}

}  // namespace jtx::detail
