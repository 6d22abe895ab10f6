#pragma once

#include <cerrno>
#include <memory>
#include <string>

#include "disk/disk.hpp"

namespace jtx::detail::files {

/// Repeats a system call that a signal interrupts.
template <class Call>
auto uninterrupted(Call call) {
    auto result = call();
    while (result < 0 && errno == EINTR) {
        result = call();
    }
    return result;
}

std::unique_ptr<LockFile> open_posix_lock(const std::string& path);

}  // namespace jtx::detail::files
