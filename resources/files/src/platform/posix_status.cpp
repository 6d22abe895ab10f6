#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "posix_calls.hpp"
#include "support/platform/posix_times.hpp"

#if defined(STATX_MNT_ID) && defined(STATX_ATTR_IMMUTABLE) && !defined(JTX_PLAIN_POSIX)
#include <sys/sysmacros.h>
#define JTX_HAS_STATX
#endif

namespace jtx::detail::files {
namespace {

Kind kind_of(unsigned mode) {
    switch (mode & S_IFMT) {
        case S_IFREG:
            return Kind::file;
        case S_IFDIR:
            return Kind::folder;
        case S_IFLNK:
            return Kind::link;
        default:
            return Kind::special;
    }
}

Status nothing_if_missing(const std::string& path) {
    if (!means_missing(errno, path)) {
        fail("look up", path, errno);
    }
    return {};
}

}  // namespace

#ifdef JTX_HAS_STATX

Status status_of(int descriptor, const std::string& path, Detail detail) {
    const unsigned fields = detail == Detail::inode ? STATX_INO
                            : detail == Detail::permissions
                                ? STATX_TYPE | STATX_MODE | STATX_UID | STATX_GID
                                : STATX_BASIC_STATS | STATX_MNT_ID;
    struct statx found{};
    const char* name = descriptor == AT_FDCWD ? path.c_str() : "";
    if (uninterrupted([&] {
            return ::statx(descriptor, name, AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH, fields, &found);
        }) != 0) {
        return nothing_if_missing(path);
    }
    return {.kind = kind_of(found.stx_mode),
            .mode = found.stx_mode & 07777U,
            .owner = found.stx_uid,
            .group = found.stx_gid,
            .size = found.stx_size,
            .inode = found.stx_ino,
            .device = makedev(found.stx_dev_major, found.stx_dev_minor),
            .mount = (found.stx_mask & STATX_MNT_ID) != 0 ? found.stx_mnt_id : 0,
            .modified = in_nanoseconds(found.stx_mtime),
            .changed = in_nanoseconds(found.stx_ctime),
            .pinned = (found.stx_attributes & (STATX_ATTR_IMMUTABLE | STATX_ATTR_APPEND)) != 0,
            .hollow = found.stx_blocks == 0};
}

#else

Status status_of(int descriptor, const std::string& path, Detail /*detail*/) {
    struct stat found{};
    if (uninterrupted([&] {
            return descriptor == AT_FDCWD ? ::lstat(path.c_str(), &found)
                                          : ::fstat(descriptor, &found);
        }) != 0) {
        return nothing_if_missing(path);
    }
    Status status{.kind = kind_of(found.st_mode),
                  .mode = found.st_mode & 07777U,
                  .owner = found.st_uid,
                  .group = found.st_gid,
                  .size = static_cast<std::uint64_t>(found.st_size),
                  .inode = found.st_ino,
                  .device = static_cast<std::uint64_t>(found.st_dev),
                  .modified = time_of_writing(found),
                  .changed = time_of_change(found),
                  .hollow = found.st_blocks == 0};
#ifdef UF_IMMUTABLE
    status.pinned = (found.st_flags & (UF_IMMUTABLE | UF_APPEND | SF_IMMUTABLE | SF_APPEND)) != 0;
#endif
    return status;
}

#endif

}  // namespace jtx::detail::files
