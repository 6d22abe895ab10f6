#pragma once

#include <cerrno>
#include <climits>
#include <string>
#include <string_view>

#include "disk/disk.hpp"
#include "support/platform/system_call.hpp"

namespace jtx::detail::files {

/// Makes a system call that must succeed, or fail with the `harmless` errno.
template <class Call>
bool require(std::string_view action, const std::string& path, Call call, int harmless = 0) {
    if (uninterrupted(call) >= 0) {
        return true;
    }
    if (errno != harmless) {
        fail(action, path, errno);
    }
    return false;
}

/// Sets an attribute, or returns false if this user may not, or the file system has none such.
template <class Call>
bool permitted(std::string_view action, const std::string& path, Call call) {
    const bool done = uninterrupted(call) == 0;
    if (!done && errno != EPERM && errno != EACCES && errno != EINVAL && errno != ENOTSUP) {
        fail(action, path, errno);
    }
    return done;
}

/// Whether a look-up failed because nothing has that path, or because nothing could have it.
inline bool means_missing(int code, const std::string& path) {
    return code == ENOENT || code == ENOTDIR || code == EILSEQ ||
           (code == ENAMETOOLONG && path.size() < PATH_MAX);
}

/// How much of a Status is needed.
enum class Detail { inode, permissions, all };

/// Of `descriptor`, or of `path` if that is AT_FDCWD.
Status status_of(int descriptor, const std::string& path, Detail detail);

}  // namespace jtx::detail::files
