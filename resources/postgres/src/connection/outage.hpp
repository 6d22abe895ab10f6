#pragma once

#include <atomic>
#include <chrono>

#include <jtx/errors.hpp>

#include "support/clock.hpp"

namespace jtx::detail::postgres {

/// Remembers that a server has stopped answering, so that each new transaction fails at once
/// rather than wait for it too. Any thread may call any function.
class Outage {
public:
    /// A wait for the server has run out. It may only have been busy.
    void suspect() noexcept {
        auto expected = State::none;
        state_.compare_exchange_strong(expected, State::suspected);
    }

    /// The server has left a probe unanswered.
    void confirm() noexcept {
        next_probe_ = after(pause);
        state_ = State::confirmed;
    }

    /// The server has answered. This is cheap enough to call for each reply.
    void end() noexcept {
        if (state_.load(std::memory_order_relaxed) != State::none) {
            state_ = State::none;
            failed_probes_ = 0;
        }
    }

    [[nodiscard]] bool confirmed() const noexcept { return state_ == State::confirmed; }

    /// Throws ResourceError if the server is silent. `probe(milliseconds)` returns whether it
    /// answers within that time. While an outage is only suspected, each caller probes. Once it is
    /// confirmed, one caller probes now and then, and the others fail without a wait.
    template <class Probe>
    void require_answer(const Probe& probe) {
        const auto state = state_.load();
        if (state == State::none) {
            return;
        }
        // Most probes are brief, since the caller may hold locks. Some allow for a distant server.
        const bool patient = state == State::suspected || failed_probes_ % 8 == 7;
        const auto limit = patient ? long_probe : brief_probe;
        if (state == State::suspected || take_probe(limit)) {
            if (probe(limit)) {
                end();
                return;
            }
            ++failed_probes_;
            confirm();
        }
        throw ResourceError("the server has stopped answering");
    }

private:
    enum class State { none, suspected, confirmed };

    static constexpr std::chrono::milliseconds long_probe{1000};
    static constexpr std::chrono::milliseconds brief_probe{100};
    static constexpr std::chrono::milliseconds pause{400};

    bool take_probe(std::chrono::milliseconds limit) noexcept {
        auto due = next_probe_.load();
        return has_passed(due) && next_probe_.compare_exchange_strong(due, after(limit + pause));
    }

    std::atomic<State> state_ = State::none;
    std::atomic<Deadline> next_probe_{};
    std::atomic<unsigned> failed_probes_ = 0;
};

}  // namespace jtx::detail::postgres
