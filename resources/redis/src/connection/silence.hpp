#pragma once

#include <atomic>

#include "wire/time_limit.hpp"

namespace jtx::detail::redis {

/// Whether a server has stopped answering, as all of its sessions together have seen it.
class Silence {
public:
    [[nodiscard]] bool lasts() const noexcept { return lasts_.load(std::memory_order_relaxed); }
    /// Says that the server has answered. That ends no silence, since a server that has paused only
    /// its writers still answers reads.
    void note_answer() noexcept {
        if (since_.load(std::memory_order_relaxed) != Clock::time_point{}) {
            since_ = Clock::time_point{};
        }
    }
    /// Says that the server has answered a probe, or has refused its connection.
    void end() noexcept {
        note_answer();
        lasts_ = false;
    }
    /// Says that the server has used up the time that it is given.
    void begin() noexcept { lasts_ = true; }
    /// Says that a deadline ended a wait. That may be the deadline's fault, so it counts only when
    /// the server has answered nobody for the usual allowance.
    void note_missed_deadline(Clock::time_point quiet_since) noexcept {
        Clock::time_point earlier{};
        const auto since =
            since_.compare_exchange_strong(earlier, quiet_since) ? quiet_since : earlier;
        if (Clock::now() - since >= usual_allowance) {
            begin();
        }
    }

private:
    std::atomic<Clock::time_point> since_{};
    std::atomic<bool> lasts_ = false;
};

}  // namespace jtx::detail::redis
