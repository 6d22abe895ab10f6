#pragma once

#include <algorithm>
#include <chrono>
#include <optional>
#include <string>

#include <jtx/errors.hpp>
#include <jtx/wait.hpp>

#include "support/clock.hpp"

namespace jtx::detail::postgres {

/// Decides how long a connection waits for the server.
class Waiter {
public:
    Waiter() = default;
    Waiter(const Waiter&) = delete;
    Waiter& operator=(const Waiter&) = delete;
    virtual ~Waiter() = default;

    /// Called before each wait: returns when to call again, or throws to give the connection up.
    virtual Deadline check() = 0;
    /// Called whenever the server has sent something.
    virtual void note_answer() noexcept {}
    /// Called when the server says that it cancelled the statement: throws why, if it knows.
    virtual void explain_cancellation() {}
};

/// The server has said nothing for as long as it was given.
class NoAnswer final : public ResourceError {
public:
    explicit NoAnswer(std::chrono::milliseconds limit)
        : ResourceError("the server did not answer within " + std::to_string(limit.count()) + " ms",
                        "08006") {}
};

/// The connection ended without a word from the server, as when a load balancer has forgotten it.
class Dropped final : public ResourceError {
public:
    explicit Dropped(const std::string& cause)
        : ResourceError("the connection to the server was lost: " + cause, "08006") {}
};

/// Waits until a deadline (Timeout) or for a limit (NoAnswer), whichever ends first. The limit
/// counts from the first wait, when the server has something to answer.
class TimeLimit : public Waiter {
public:
    TimeLimit(Deadline deadline, std::chrono::milliseconds limit)
        : deadline_(deadline), limit_(limit) {}

    Deadline check() override {
        const auto now = Clock::now();
        if (!end_) {
            end_ = after(limit_, now);
        }
        if (now >= deadline_) {
            throw Timeout("the time ran out while waiting for the server");
        }
        if (now >= *end_) {
            throw NoAnswer(limit_);
        }
        return std::min(deadline_, *end_);
    }

    void note_answer() noexcept override {
        if (grace_.count() > 0) {
            deadline_ = std::max(deadline_, after(grace_));
        }
    }
    /// From now on the deadline ends only a silence of at least `grace`, and not work under way.
    void allow(std::chrono::milliseconds grace) noexcept {
        grace_ = grace;
        TimeLimit::note_answer();
    }

    [[nodiscard]] Deadline deadline() const noexcept { return deadline_; }

private:
    Deadline deadline_;
    std::chrono::milliseconds limit_;
    std::chrono::milliseconds grace_{0};
    std::optional<Deadline> end_;
};

}  // namespace jtx::detail::postgres
