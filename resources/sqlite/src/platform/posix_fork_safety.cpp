#include <cstdint>
#include <mutex>
#include <new>
#include <vector>

#include <pthread.h>
#include <sqlite3.h>
#include <sys/stat.h>

#include "platform/fork_safety.hpp"
#include "support/platform/fork.hpp"

// SQLite keeps one record of its locks for each file of a process, found by device and inode. A
// child inherits the records but not the locks, so its new connections would skip locks that they
// need, or wait for locks that nobody will release. Closing the inherited connections is no cure:
// it would roll back the parent's transaction in the shared files. So in a child SQLite is shown
// other device numbers, and starts new records.

namespace jtx::detail::sqlite {
namespace {

constexpr int first_unused_device_bit = sizeof(dev_t) * 8 - 8;

sqlite3_vfs* unix_vfs = nullptr;
sqlite3_syscall_ptr real_stat = nullptr;
sqlite3_syscall_ptr real_fstat = nullptr;
dev_t fork_depth = 0;

template <class File, sqlite3_syscall_ptr& real>
int stat_in_child(File file, struct stat* status) {
    const int result = reinterpret_cast<int (*)(File, struct stat*)>(real)(file, status);
    if (result == 0) {
        status->st_dev ^= fork_depth << first_unused_device_bit;
    }
    return result;
}

template <class File, sqlite3_syscall_ptr& real>
void replace_call(const char* name) {
    real = unix_vfs->xGetSystemCall(unix_vfs, name);
    unix_vfs->xSetSystemCall(unix_vfs, name,
                             reinterpret_cast<sqlite3_syscall_ptr>(&stat_in_child<File, real>));
}

void enter_child() {
    if (unix_vfs != nullptr && fork_depth++ == 0) {
        replace_call<const char*, real_stat>("stat");
        replace_call<int, real_fstat>("fstat");
    }
}

}  // namespace

void prepare_for_fork() {
    // It is never destroyed, since a manager may be a global too.
    [[maybe_unused]] static const auto* const once = [] {
        unix_vfs = sqlite3_vfs_find("unix");
        return new InChildOfFork(&enter_child);
    }();
}

}  // namespace jtx::detail::sqlite
