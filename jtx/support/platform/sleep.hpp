#pragma once

#include <chrono>

#include <jtx/wait.hpp>

namespace jtx::detail {

/// Never returns early, and really sleeps however short the time is. On Windows the standard
/// library does not always keep to either.
void sleep_until(Deadline until) noexcept;

inline void sleep_for(Deadline::duration length) noexcept {
    sleep_until(Deadline::clock::now() + length);
}

}  // namespace jtx::detail
