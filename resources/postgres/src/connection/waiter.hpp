#pragma once

#include <algorithm>
#include <chrono>
#include <string>

#include <jtx/errors.hpp>
#include <jtx/wait.hpp>

namespace jtx::detail::postgres {

using Clock = Deadline::clock;

/// Decides how long a connection waits for the server.
class Waiter {
public:
    Waiter() = default;
    Waiter(const Waiter&) = delete;
    Waiter& operator=(const Waiter&) = delete;
    virtual ~Waiter() = default;

    /// Called before each wait: returns when to call again, or throws to give the connection up.
    virtual Deadline check() = 0;
    /// Called when the server says that it cancelled the statement: throws why, if it knows.
    virtual void explain_cancellation() {}
};

/// Waits until a deadline (Timeout) or for a limit (ResourceError), whichever ends first.
class Limit final : public Waiter {
public:
    Limit(Deadline deadline, std::chrono::milliseconds limit)
        : deadline_(deadline), limit_(limit), end_(Clock::now() + limit) {}

    Deadline check() override {
        const auto now = Clock::now();
        if (now >= deadline_) {
            throw Timeout("the time ran out while waiting for the server");
        }
        if (now >= end_) {
            throw ResourceError(
                "the server did not answer within " + std::to_string(limit_.count()) + " ms",
                "08006");
        }
        return std::min(deadline_, end_);
    }

private:
    Deadline deadline_;
    std::chrono::milliseconds limit_;
    Deadline end_;
};

}  // namespace jtx::detail::postgres
