#include <cerrno>

#include <windows.h>

#include "../support.hpp"

namespace jtx::test {
namespace {

std::atomic<Disk*> disk = nullptr;

BOOL WINAPI write_or_fail(HANDLE file, const void* bytes, DWORD size, DWORD* written,
                          OVERLAPPED* place) {
    if (const int error = disk.load()->write_error; error != 0) {
        ::SetLastError(error == ENOSPC ? ERROR_DISK_FULL : ERROR_WRITE_FAULT);
        return FALSE;
    }
    disk.load()->written_since_sync += size;
    return ::WriteFile(file, bytes, size, written, place);
}

BOOL WINAPI sync_or_fail(HANDLE file) {
    Disk& watcher = *disk;
    ++watcher.syncs;
    if (watcher.before_sync) {
        watcher.before_sync();
    }
    watcher.written_since_sync = 0;
    if (watcher.failing_syncs > 0) {
        --watcher.failing_syncs;
        ::SetLastError(ERROR_WRITE_FAULT);
        return FALSE;
    }
    return ::FlushFileBuffers(file);
}

template <class Call>
void replace_call(const char* name, Call* replacement) {
    auto* vfs = sqlite3_vfs_find("win32");
    vfs->xSetSystemCall(vfs, name, reinterpret_cast<sqlite3_syscall_ptr>(replacement));
}

}  // namespace

Disk::Disk() {
    disk = this;
    replace_call("WriteFile", &write_or_fail);
    replace_call("FlushFileBuffers", &sync_or_fail);
}

Disk::~Disk() {
    replace_call("WriteFile", &::WriteFile);
    replace_call("FlushFileBuffers", &::FlushFileBuffers);
    disk = nullptr;
}

}  // namespace jtx::test
