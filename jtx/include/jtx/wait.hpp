#pragma once

#include <chrono>
#include <cstdint>
#include <string_view>

namespace jtx {

class Context;

/// When a piece of work must be over.
using Deadline = std::chrono::steady_clock::time_point;
// The brackets keep out the macro `max` of windows.h.
inline constexpr Deadline no_deadline = (Deadline::max)();

/// One bounded wait for something that another thread or process holds. It ends at the request's
/// deadline (Timeout) or at the resource's own limit (Conflict), whichever comes first.
/// The limit counts from the first time that anything has to wait, so making one costs nothing.
class Wait {
public:
    /// A wait on behalf of a transaction.
    Wait(const Context& context, std::chrono::milliseconds limit) noexcept;
    /// A wait on behalf of recovery.
    Wait(Deadline deadline, std::chrono::milliseconds limit) noexcept;

    /// Sleeps a little, longer as the wait goes on; call it between tries. Throws if the wait is
    /// over. `what` completes "waited for ...".
    void pause(std::string_view what);
    /// Throws if the wait is over, and otherwise returns the time by which to call again. For
    /// code that blocks by its own means. Like `pause`, it rolls back this process's suspended
    /// transactions that are past their deadline and calls this thread's other branches, so hold
    /// no mutex that those need.
    Deadline check(std::string_view what);

    /// When the wait is over.
    [[nodiscard]] Deadline end() noexcept;
    /// The transaction that waits, or null for recovery.
    [[nodiscard]] const Context* context() const noexcept { return context_; }

private:
    const Context* context_ = nullptr;
    Deadline deadline_;
    std::chrono::milliseconds limit_;
    Deadline started_{};
    Deadline announced_{};
};

/// Changes in the child of every fork(). What was opened under another value is the parent's:
/// the child must neither use it nor shut it down.
std::uint64_t process_generation() noexcept;

}  // namespace jtx
