#pragma once

#include <jtx/events.hpp>

// A crash point lies before each system call by which a resource writes, syncs, renames or sends,
// and after each step that jtx tells an observer of. Each thread counts its own.

namespace jtx::test {

/// Kills this process at the `count`th crash point from now.
void crash_at_point(int count);
/// Makes the `count`th such system call from now fail with that errno instead.
void fail_at_point(int count, int error);

/// The observer that makes jtx's steps crash points.
void pass_event_point(const Event& event);

}  // namespace jtx::test
