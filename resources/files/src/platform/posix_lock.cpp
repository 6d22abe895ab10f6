#include <mutex>
#include <set>
#include <utility>

#include <fcntl.h>
#include <pthread.h>
#include <sys/stat.h>
#include <unistd.h>

#include "platform/posix_calls.hpp"

namespace jtx::detail::files {
namespace {

/// The descriptors of all lock files. Their locks last while any process has them open, so the
/// child of a fork() closes its copies at once.
struct Descriptors {
    std::mutex mutex;
    std::set<int*> open;
};

Descriptors& descriptors() {
    // Never destroyed: a manager with static lifetime may close later.
    static Descriptors* const all = [] {
        ::pthread_atfork([] { descriptors().mutex.lock(); }, [] { descriptors().mutex.unlock(); },
                         [] {
                             for (int* descriptor : descriptors().open) {
                                 if (*descriptor >= 0) {
                                     ::close(std::exchange(*descriptor, -1));
                                 }
                             }
                             descriptors().mutex.unlock();
                         });
        return new Descriptors;
    }();
    return *all;
}

/// Uses open file description locks: classic POSIX locks would end as soon as any code in the
/// process closed the file, as a backup of the root does.
class PosixLock final : public LockFile {
public:
    explicit PosixLock(std::string path) : path_(std::move(path)) {
        const std::lock_guard lock(descriptors().mutex);
        descriptors().open.insert(&descriptor_);
    }
    PosixLock(const PosixLock&) = delete;
    PosixLock& operator=(const PosixLock&) = delete;
    ~PosixLock() override {
        const std::lock_guard lock(descriptors().mutex);
        descriptors().open.erase(&descriptor_);
        if (descriptor_ >= 0) {
            unlock(0, 0);
            ::close(descriptor_);
        }
    }

    bool open() {
        const std::lock_guard lock(descriptors().mutex);
        descriptor_ =
            uninterrupted([&] { return ::open(path_.c_str(), O_RDWR | O_CLOEXEC | O_NOFOLLOW); });
        struct stat status{};
        if (descriptor_ >= 0 && ::fstat(descriptor_, &status) == 0) {
            inode_ = status.st_ino;
            return true;
        }
        if (errno != ENOENT) {
            fail("open", path_, errno);
        }
        return false;
    }

    bool try_lock(std::uint64_t first, std::uint64_t count) override {
        auto range = range_of(F_WRLCK, first, count);
        if (control(F_OFD_SETLK, range)) {
            return true;
        }
        if (errno != EAGAIN && errno != EACCES) {
            fail("lock", path_, errno);
        }
        return false;
    }

    void unlock(std::uint64_t first, std::uint64_t count) noexcept override {
        auto range = range_of(F_UNLCK, first, count);
        control(F_OFD_SETLK, range);
    }

    bool locked_by_another(std::uint64_t byte) override {
        auto range = range_of(F_WRLCK, byte, 1);
        if (!control(F_OFD_GETLK, range)) {
            fail("test a lock on", path_, errno);
        }
        return range.l_type != F_UNLCK;
    }

    [[nodiscard]] std::uint64_t inode() const noexcept override { return inode_; }

private:
    static struct flock range_of(short type, std::uint64_t first, std::uint64_t count) noexcept {
        struct flock range{};
        range.l_type = type;
        range.l_whence = SEEK_SET;
        range.l_start = static_cast<off_t>(first);
        range.l_len = static_cast<off_t>(count);
        return range;
    }

    bool control(int command, struct flock& range) const noexcept {
        return uninterrupted([&] { return ::fcntl(descriptor_, command, &range); }) == 0;
    }

    std::string path_;
    int descriptor_ = -1;
    std::uint64_t inode_ = 0;
};

}  // namespace

std::unique_ptr<LockFile> open_posix_lock(const std::string& path) {
    auto lock = std::make_unique<PosixLock>(path);
    return lock->open() ? std::move(lock) : nullptr;
}

}  // namespace jtx::detail::files
