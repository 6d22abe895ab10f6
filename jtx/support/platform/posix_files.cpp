#include <fcntl.h>
#include <sys/stat.h>

#include "file_identity.hpp"
#include "paths.hpp"
#include "posix_times.hpp"
#include "system_call.hpp"

namespace jtx::detail {

std::optional<FileIdentity> identity_of(const std::filesystem::path& path) {
#if defined(STATX_BTIME) && !defined(JTX_PLAIN_POSIX)
    struct statx extended{};
    const auto look_up = [&] {
        return ::statx(AT_FDCWD, path.c_str(), 0, STATX_INO | STATX_BTIME, &extended);
    };
    if (uninterrupted(look_up) == 0 && (extended.stx_mask & STATX_BTIME) != 0) {
        return FileIdentity{extended.stx_ino, in_nanoseconds(extended.stx_btime)};
    }
#endif
    struct stat status{};
    if (uninterrupted([&] { return ::stat(path.c_str(), &status); }) == 0) {
        return FileIdentity{status.st_ino, time_of_birth(status)};
    }
    if (errno != ENOENT) {
        throw_errno();
    }
    return std::nullopt;
}

std::filesystem::path absolute_path(const std::filesystem::path& path) {
    return std::filesystem::absolute(path);
}

std::filesystem::path resolved_path(const std::filesystem::path& path) {
    return std::filesystem::weakly_canonical(absolute_path(path));
}

void make_folder(const std::filesystem::path& folder) {
    std::filesystem::create_directory(folder);
}

std::FILE* open_for_reading(const std::filesystem::path& file) {
    return std::fopen(file.c_str(), "rb");
}

}  // namespace jtx::detail
