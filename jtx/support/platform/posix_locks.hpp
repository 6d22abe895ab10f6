#pragma once

#include <cstdint>
#include <filesystem>
#include <memory>
#include <optional>

#include <fcntl.h>

#include "byte_locks.hpp"
#include "system_call.hpp"

namespace jtx::detail {

/// Returns the type of lock that the call leaves in its argument, or nothing if it fails.
inline std::optional<short> control_lock(int descriptor, int command, int type, std::uint64_t first,
                                         std::uint64_t count) noexcept {
    static_assert(sizeof(off_t) == sizeof first, "compile with -D_FILE_OFFSET_BITS=64");
    struct flock range{};
    range.l_type = static_cast<short>(type);
    range.l_whence = SEEK_SET;
    range.l_start = static_cast<off_t>(first);
    range.l_len = static_cast<off_t>(count);
    const int result = uninterrupted([&] { return ::fcntl(descriptor, command, &range); });
    return result == 0 ? std::optional(range.l_type) : std::nullopt;
}

/// Returns false if another's lock is in the way.
inline bool set_lock(int descriptor, int command, ByteLocks::Kind kind, std::uint64_t first,
                     std::uint64_t count) {
    const int type = kind == ByteLocks::Kind::shared ? F_RDLCK : F_WRLCK;
    if (control_lock(descriptor, command, type, first, count)) {
        return true;
    }
    if (errno != EAGAIN && errno != EACCES) {
        throw_errno();
    }
    return false;
}

inline bool finds_lock(int descriptor, int command, std::uint64_t first, std::uint64_t count) {
    const auto found = control_lock(descriptor, command, F_WRLCK, first, count);
    if (!found) {
        throw_errno();
    }
    return *found != F_UNLCK;
}

/// Builds ByteLocks from the classic locks that belong to a whole process, for systems that have no
/// others. They end if anything else in the process opens the file and closes it. Null if the file
/// is missing.
std::unique_ptr<ByteLocks> open_classic_locks(const std::filesystem::path& path, int flags);

}  // namespace jtx::detail
