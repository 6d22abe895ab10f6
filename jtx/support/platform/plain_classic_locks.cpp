#include <algorithm>
#include <list>
#include <vector>

#include <sys/stat.h>
#include <unistd.h>

#include "fork.hpp"
#include "posix_locks.hpp"

// The system sees one owner for the whole process, and ends all its locks on a file when any
// descriptor of that file is closed. So the objects on one file share its descriptors until the
// last of them goes, and a list keeps their locks apart. hold_off_forks() guards all of it.

namespace jtx::detail {
namespace {

struct HeldRange {
    const void* owner;
    std::uint64_t first;
    std::uint64_t count;
    ByteLocks::Kind kind;

    [[nodiscard]] bool overlaps(std::uint64_t start, std::uint64_t length) const noexcept {
        return first < start + length && start < first + count;
    }
};

struct LockedFile {
    dev_t device = 0;
    ino_t inode = 0;
    int users = 0;
    std::vector<int> descriptors{};
    std::vector<HeldRange> held{};
};

// It is never destroyed, since a manager may be a global too.
std::list<LockedFile>& locked_files() {
    static auto* const files = new std::list<LockedFile>;
    return *files;
}

class ClassicLocks final : public ByteLocks {
public:
    ~ClassicLocks() override {
        const auto no_forks = InChildOfFork::hold_off_forks();
        if (file_ != nullptr) {
            give_back([](const HeldRange& /*range*/) { return true; });
            leave();
        }
    }

    bool attach(const std::filesystem::path& path, int flags) {
        const auto no_forks = InChildOfFork::hold_off_forks();
        struct stat status{};
        const int how = (flags & O_NOFOLLOW) != 0 ? AT_SYMLINK_NOFOLLOW : 0;
        if (::fstatat(AT_FDCWD, path.c_str(), &status, how) == 0 && join(status)) {
            return true;
        }
        const int opened = uninterrupted([&] { return ::open(path.c_str(), flags | O_CLOEXEC); });
        if (opened < 0 || ::fstat(opened, &status) != 0) {
            if (errno != ENOENT) {
                throw_errno();
            }
            return false;
        }
        if (!join(status)) {
            locked_files().push_back({status.st_dev, status.st_ino});
            join(status);
        }
        file_->descriptors.push_back(opened);
        return true;
    }

    bool try_lock(std::uint64_t first, std::uint64_t count, Kind kind) override {
        const auto no_forks = InChildOfFork::hold_off_forks();
        if (held_here(first, count, kind)) {
            return false;
        }
        file_->held.reserve(file_->held.size() + 1);
        if (!set_lock(file_->descriptors.front(), F_SETLK, kind, first, count)) {
            return false;
        }
        file_->held.push_back({this, first, count, kind});
        return true;
    }

    void unlock(std::uint64_t first, std::uint64_t count) noexcept override {
        const auto no_forks = InChildOfFork::hold_off_forks();
        if (file_ != nullptr) {
            give_back([&](const HeldRange& range) { return range.overlaps(first, count); });
        }
    }

    bool locked_by_another(std::uint64_t first, std::uint64_t count) override {
        const auto no_forks = InChildOfFork::hold_off_forks();
        return held_here(first, count, Kind::exclusive) ||
               finds_lock(file_->descriptors.front(), F_GETLK, first, count);
    }

    [[nodiscard]] std::uint64_t inode() const noexcept override { return inode_; }

private:
    bool join(const struct stat& status) {
        for (auto& file : locked_files()) {
            if (file.device == status.st_dev && file.inode == status.st_ino) {
                file_ = &file;
                inode_ = file.inode;
                ++file.users;
            }
        }
        return file_ != nullptr;
    }

    void leave() noexcept {
        if (file_ != nullptr && --file_->users == 0) {
            std::ranges::for_each(file_->descriptors, ::close);
            locked_files().remove_if([&](const LockedFile& file) { return &file == file_; });
        }
        file_ = nullptr;
    }

    // Whether another object of this process is in the way of such a lock.
    [[nodiscard]] bool held_here(std::uint64_t first, std::uint64_t count, Kind kind) const {
        if (file_ == nullptr) {
            throw std::system_error(EBADF, std::generic_category());
        }
        return std::ranges::any_of(file_->held, [&](const HeldRange& range) {
            return range.owner != this && range.overlaps(first, count) &&
                   (kind == Kind::exclusive || range.kind == Kind::exclusive);
        });
    }

    template <class Which>
    void give_back(Which which) noexcept {
        auto& held = file_->held;
        for (auto at = held.size(); at-- > 0;) {
            const HeldRange range = held[at];
            if (range.owner != this || !which(range)) {
                continue;
            }
            held.erase(held.begin() + static_cast<std::ptrdiff_t>(at));
            if (std::ranges::none_of(held, [&](const HeldRange& other) {
                    return other.overlaps(range.first, range.count);
                })) {
                control_lock(file_->descriptors.front(), F_SETLK, F_UNLCK, range.first,
                             range.count);
            }
        }
    }

    LockedFile* file_ = nullptr;
    std::uint64_t inode_ = 0;
    // A child has none of its parent's locks.
    InChildOfFork leave_in_child_{[this] { leave(); }};
};

}  // namespace

std::unique_ptr<ByteLocks> open_classic_locks(const std::filesystem::path& path, int flags) {
    auto locks = std::make_unique<ClassicLocks>();
    return locks->attach(path, flags) ? std::move(locks) : nullptr;
}

}  // namespace jtx::detail
