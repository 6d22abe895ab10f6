#pragma once

#include <jtx/events.hpp>

namespace jtx::detail {

/// Whether JTX_TRACE is set to anything but nothing or 0.
bool trace_wanted() noexcept;

/// Writes one indented line to standard error.
void trace(const Event& event);

}  // namespace jtx::detail
