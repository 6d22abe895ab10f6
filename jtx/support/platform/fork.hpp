#pragma once

#include <functional>
#include <mutex>

namespace jtx::detail {

/// Has the child of every fork() run an action, for as long as this object lives. The action lets
/// go of something that belongs to the parent. Where nothing forks, it never runs.
class InChildOfFork {
public:
    /// The child runs `action` before fork() returns. It must not throw, wait, or use this class.
    explicit InChildOfFork(std::function<void()> action);
    InChildOfFork(const InChildOfFork&) = delete;
    InChildOfFork& operator=(const InChildOfFork&) = delete;
    ~InChildOfFork();

    /// No thread forks while the result lives. Hold it to change what an action looks at.
    [[nodiscard]] static std::unique_lock<std::mutex> hold_off_forks();

private:
    std::function<void()> action_;
};

}  // namespace jtx::detail
