#pragma once

#include "support.hpp"
#include "support/platform/byte_locks.hpp"

namespace jtx::test {

using OpenLocks = std::function<std::unique_ptr<detail::ByteLocks>(const fs::path& file)>;

/// Locks a byte of the file "lock" until it is killed.
void hold_a_lock(const OpenLocks& open, const fs::path& folder);
/// Checks what ByteLocks promises. `holder` must call `hold_a_lock`.
void check_locks(const OpenLocks& open, const Role& holder);

}  // namespace jtx::test
