#pragma once

#include "disk/disk.hpp"

namespace jtx::detail::files {

/// The real disk. It is never destroyed, since a manager with static lifetime may close later.
Disk& system_disk();

}  // namespace jtx::detail::files
