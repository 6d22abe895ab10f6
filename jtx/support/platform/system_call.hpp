#pragma once

#include <cerrno>
#include <system_error>

#include <fcntl.h>
#include <unistd.h>

// For the POSIX files in the folders named platform.

namespace jtx::detail {

/// Repeats a system call that a signal interrupts.
template <class Call>
auto uninterrupted(Call call) {
    auto result = call();
    while (result < 0 && errno == EINTR) {
        result = call();
    }
    return result;
}

[[noreturn]] inline void throw_errno() {
    throw std::system_error(errno, std::generic_category());
}

/// Makes a file or folder durable. Returns what fsync() does.
inline int sync_descriptor(int descriptor) noexcept {
#ifdef F_FULLFSYNC
    // On macOS, fsync() leaves the data in the drive's cache. It is only for the file systems that
    // have nothing better: after any other failure the data may be lost, and fsync() not say so.
    const int result = uninterrupted([&] { return ::fcntl(descriptor, F_FULLFSYNC); });
    if (result == 0 || (errno != ENOTSUP && errno != ENOTTY && errno != EINVAL)) {
        return result;
    }
#endif
    return uninterrupted([&] { return ::fsync(descriptor); });
}

}  // namespace jtx::detail
