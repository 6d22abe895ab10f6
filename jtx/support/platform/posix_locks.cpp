#include "posix_locks.hpp"

#include <utility>

#include <sys/stat.h>
#include <unistd.h>

#include "fork.hpp"

namespace jtx::detail {
namespace {

// macOS has had these since 10.13, but its public headers name them only from version 14.
#if defined(__APPLE__) && !defined(F_OFD_SETLK)
#define F_OFD_SETLK 90
#define F_OFD_GETLK 92
#endif

#ifdef F_OFD_SETLK

// These are open file description locks. Classic POSIX locks would end as soon as any code in the
// process closed the file, as a backup does.
class DescriptionLocks final : public ByteLocks {
public:
    ~DescriptionLocks() override {
        const auto no_forks = InChildOfFork::hold_off_forks();
        // A program that another thread is spawning may share the descriptor for a moment.
        unlock(0, 0);
        close();
    }

    bool attach(const std::filesystem::path& path, int flags) {
        const auto no_forks = InChildOfFork::hold_off_forks();
        descriptor_ = uninterrupted([&] { return ::open(path.c_str(), flags | O_CLOEXEC); });
        struct stat status{};
        if ((descriptor_ < 0 || ::fstat(descriptor_, &status) != 0) && errno != ENOENT) {
            throw_errno();
        }
        inode_ = status.st_ino;
        return descriptor_ >= 0;
    }

    bool try_lock(std::uint64_t first, std::uint64_t count, Kind kind) override {
        return set_lock(descriptor_, F_OFD_SETLK, kind, first, count);
    }

    void unlock(std::uint64_t first, std::uint64_t count) noexcept override {
        control_lock(descriptor_, F_OFD_SETLK, F_UNLCK, first, count);
    }

    bool locked_by_another(std::uint64_t first, std::uint64_t count) override {
        return finds_lock(descriptor_, F_OFD_GETLK, first, count);
    }

    [[nodiscard]] std::uint64_t inode() const noexcept override { return inode_; }

private:
    void close() noexcept {
        if (descriptor_ >= 0) {
            ::close(std::exchange(descriptor_, -1));
        }
    }

    int descriptor_ = -1;
    std::uint64_t inode_ = 0;
    // The locks last while any process has the descriptor, so a child closes its copy at once.
    InChildOfFork close_in_child_{[this] { close(); }};
};

std::unique_ptr<ByteLocks> open_locks(const std::filesystem::path& path, int flags) {
    auto locks = std::make_unique<DescriptionLocks>();
    return locks->attach(path, flags) ? std::move(locks) : nullptr;
}

#else

constexpr auto& open_locks = open_classic_locks;

#endif

}  // namespace

std::unique_ptr<ByteLocks> ByteLocks::on_file(const std::filesystem::path& file) {
    return open_locks(file, O_RDWR | O_NOFOLLOW);
}

// Closing any descriptor of the file itself would end SQLite's locks, so these are on its folder.
std::unique_ptr<ByteLocks> ByteLocks::beside(const std::filesystem::path& file) {
    return open_locks(file.parent_path(), O_RDONLY | O_DIRECTORY);
}

}  // namespace jtx::detail
