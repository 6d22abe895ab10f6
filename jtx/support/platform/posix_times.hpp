#pragma once

#include <cstdint>

#include <sys/stat.h>

// The times of a file in nanoseconds since 1970. Each system has its own names for them.

namespace jtx::detail {

template <class Time>
std::uint64_t in_nanoseconds(const Time& time) noexcept {
    return static_cast<std::uint64_t>(time.tv_sec) * 1'000'000'000U +
           static_cast<std::uint64_t>(time.tv_nsec);
}

/// 0 where it is not kept.
inline std::uint64_t time_of_birth([[maybe_unused]] const struct stat& status) noexcept {
#if defined(__APPLE__) || defined(__FreeBSD__)
    return status.st_birthtimespec.tv_sec > 0 ? in_nanoseconds(status.st_birthtimespec) : 0;
#else
    return 0;
#endif
}

#ifdef __APPLE__

inline std::uint64_t time_of_writing(const struct stat& status) noexcept {
    return in_nanoseconds(status.st_mtimespec);
}
inline std::uint64_t time_of_change(const struct stat& status) noexcept {
    return in_nanoseconds(status.st_ctimespec);
}

#else

inline std::uint64_t time_of_writing(const struct stat& status) noexcept {
    return in_nanoseconds(status.st_mtim);
}
inline std::uint64_t time_of_change(const struct stat& status) noexcept {
    return in_nanoseconds(status.st_ctim);
}

#endif

}  // namespace jtx::detail
