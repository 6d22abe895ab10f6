#include "disk.hpp"

#include <algorithm>
#include <chrono>

#include "paths.hpp"
#include "support/clock.hpp"
#include "support/platform/process.hpp"
#include "support/platform/sleep.hpp"

namespace jtx::detail::files {
namespace {

/// Sleeps before another try, or returns false if there is to be none.
bool sleep_after_failure(const ResourceError& error, int tries, Deadline until) {
    constexpr int most_tries = 5;
    if (error.code() == EXDEV || error.code() == ENOENT ||
        (tries >= most_tries && (error.code() != EBUSY || has_passed(until)))) {
        return false;
    }
    sleep_for(std::chrono::microseconds(250 << std::min(tries, 6)));
    return true;
}

}  // namespace

std::string failure_text(std::string_view action, std::string_view path, int code) {
    return "cannot " + std::string(action) + " " + quote(path) + ": " + error_text(code);
}

void fail(std::string_view action, std::string_view path, int code) {
    throw ResourceError(failure_text(action, path, code), code);
}

void rename_patiently(Disk& disk, const std::string& from, const std::string& to, Deadline until) {
    for (int tries = 1;; ++tries) {
        try {
            return disk.rename(from, to);
        } catch (const ResourceError& error) {
            // A rename can report a failure after it has been made.
            if (tries > 1 && error.code() == ENOENT && disk.inode(from) == 0 &&
                disk.inode(to) != 0) {
                return;
            }
            if (!sleep_after_failure(error, tries, until)) {
                throw;
            }
        }
    }
}

void remove_patiently(Disk& disk, const std::string& path, Deadline until) {
    for (int tries = 1;; ++tries) {
        try {
            return disk.remove(path);
        } catch (const ResourceError& error) {
            if (!sleep_after_failure(error, tries, until)) {
                throw;
            }
        }
    }
}

void remove_tree(Disk& disk, const std::string& path) {
    if (disk.status(path).kind == Kind::folder) {
        for (const auto& name : disk.list(path)) {
            remove_tree(disk, join(path, name));
        }
    }
    disk.remove(path);
}

}  // namespace jtx::detail::files
