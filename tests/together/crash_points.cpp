#include "crash_points.hpp"

#include <algorithm>
#include <cerrno>
#include <utility>

#include <dlfcn.h>
#include <sys/socket.h>

#include "support/child_process.hpp"

namespace jtx::test {
namespace {

thread_local int points_left = 0;
thread_local int failure = 0;  // an errno, or 0 for a crash

bool reached() {
    return std::exchange(points_left, std::max(points_left - 1, 0)) == 1;
}

// Calls the C library's function of that name, unless this is the point.
template <class Result, class... Args>
Result pass(const char* name, Args... args) {
    if (reached()) {
        if (failure == 0) {
            crash();
        }
        errno = failure;
        return -1;
    }
    return reinterpret_cast<Result (*)(Args...)>(dlsym(RTLD_NEXT, name))(args...);
}

}  // namespace

void crash_at_point(int count) {
    failure = 0;
    points_left = count;
}

void fail_at_point(int count, int error) {
    failure = error;
    points_left = count;
}

void pass_event_point(const Event& /*event*/) {
    if (failure == 0 && reached()) {
        crash();
    }
}

}  // namespace jtx::test

using jtx::test::pass;

// These take the place of the C library's functions, also for SQLite and libpq. The assembler
// names keep them apart from the declarations in the system's headers.
int point_fsync(int file) __asm__("fsync");
int point_fdatasync(int file) __asm__("fdatasync");
int point_rename(const char* from, const char* to) __asm__("rename");
int point_unlink(const char* path) __asm__("unlink");
ssize_t point_pwrite(int file, const void* bytes, size_t size, off_t offset) __asm__("pwrite");
ssize_t point_pwrite64(int file, const void* bytes, size_t size, off_t offset) __asm__("pwrite64");
ssize_t point_send(int socket, const void* bytes, size_t size, int flags) __asm__("send");

int point_fsync(int file) {
    return pass<int>("fsync", file);
}

int point_fdatasync(int file) {
    return pass<int>("fdatasync", file);
}

int point_rename(const char* from, const char* to) {
    return pass<int>("rename", from, to);
}

int point_unlink(const char* path) {
    return pass<int>("unlink", path);
}

ssize_t point_pwrite(int file, const void* bytes, size_t size, off_t offset) {
    return pass<ssize_t>("pwrite", file, bytes, size, offset);
}

ssize_t point_pwrite64(int file, const void* bytes, size_t size, off_t offset) {
    return pass<ssize_t>("pwrite64", file, bytes, size, offset);
}

ssize_t point_send(int socket, const void* bytes, size_t size, int flags) {
    const auto sent = pass<ssize_t>("send", socket, bytes, size, flags);
    // A socket that fails is dead, and libpq counts on that.
    if (sent < 0 && errno == EIO) {
        shutdown(socket, SHUT_RDWR);
    }
    return sent;
}
