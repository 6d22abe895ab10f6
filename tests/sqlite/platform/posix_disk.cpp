#include <cerrno>

#include <sys/syscall.h>
#include <unistd.h>

#include "../support.hpp"

namespace jtx::test {
namespace {

std::atomic<Disk*> disk = nullptr;

ssize_t write_or_fail(int file, const void* bytes, size_t size, off_t offset) {
    if (const int error = disk.load()->write_error; error != 0) {
        errno = error;
        return -1;
    }
    disk.load()->written_since_sync += size;
    return ::pwrite(file, bytes, size, offset);
}

void replace_write(sqlite3_syscall_ptr replacement) {
    auto* vfs = sqlite3_vfs_find("unix");
    for (const auto* name : {"pwrite", "pwrite64"}) {
        if (vfs->xGetSystemCall(vfs, name) != nullptr) {
            vfs->xSetSystemCall(vfs, name, replacement);
        }
    }
}

int sync_or_fail(long call, int file) {
    if (auto* watcher = disk.load()) {
        ++watcher->syncs;
        if (watcher->before_sync) {
            watcher->before_sync();
        }
        watcher->written_since_sync = 0;
        if (watcher->fatal_sync) {
            crash();
        }
        if (watcher->failing_syncs > 0) {
            --watcher->failing_syncs;
            errno = EIO;
            return -1;
        }
    }
    return static_cast<int>(::syscall(call, file));
}

}  // namespace

Disk::Disk() {
    disk = this;
    replace_write(reinterpret_cast<sqlite3_syscall_ptr>(&write_or_fail));
}

Disk::~Disk() {
    replace_write(nullptr);
    disk = nullptr;
}

}  // namespace jtx::test

// SQLite's table of system calls has no entry for syncing, so these stand in for the C library's.
// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
extern "C" int fdatasync(int file) {
    return jtx::test::sync_or_fail(SYS_fdatasync, file);
}

extern "C" int fsync(int file) {
    return jtx::test::sync_or_fail(SYS_fsync, file);
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
