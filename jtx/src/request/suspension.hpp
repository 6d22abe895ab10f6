#pragma once

#include <memory>
#include <vector>

#include "support/clock.hpp"
#include "state/request_stack.hpp"

namespace jtx::detail {

/// What a Suspended token holds. Destroying it rolls the requests back.
struct Frames {
    explicit Frames(std::shared_ptr<Engine> owner) noexcept : engine(std::move(owner)) {}
    Frames(const Frames&) = delete;
    Frames& operator=(const Frames&) = delete;
    ~Frames();

    std::shared_ptr<Engine> engine;
    std::vector<Frame> frames;
};

std::unique_ptr<Frames> suspend_thread(const std::shared_ptr<Engine>& engine);
/// Throws UsageError, and leaves `suspended` as it is, if this thread cannot take the requests.
void resume_thread(const Engine& engine, Frames& suspended);

/// Rolls back the branches of this process's suspended transactions that are past their deadline.
/// Returns whether there were any.
bool expire_suspended(Clock::time_point now) noexcept;

}  // namespace jtx::detail
