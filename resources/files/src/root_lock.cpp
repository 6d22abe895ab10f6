#include "root_lock.hpp"

#include <cerrno>
#include <utility>

#include <jtx/errors.hpp>

namespace jtx::detail::files {
namespace {

constexpr std::uint64_t root_byte = 0;
/// Held by the process that is next, so that a busy one cannot take the lock again and again.
constexpr std::uint64_t turn_byte = 1;

std::uint64_t byte_of(Identity owner) {
    return 2 + (owner.value >> 2U);
}

}  // namespace

RootLock::Guard& RootLock::Guard::operator=(Guard&& other) noexcept {
    release();
    lock_ = std::exchange(other.lock_, nullptr);
    permit_ = std::move(other.permit_);
    return *this;
}

void RootLock::Guard::release() noexcept {
    if (permit_ && lock_->file_) {
        lock_->file_->unlock(root_byte, 2);
        lock_->holder_ = std::thread::id();
    }
    permit_.release();
    lock_ = nullptr;
}

RootLock::RootLock(const Site& site)
    : site_(site), what_("the lock on the root " + quote(site.root)), gate_(1, what_) {}

RootLock::Guard RootLock::acquire(Wait& wait) {
    Guard guard;
    guard.lock_ = this;
    if (wait.context() == nullptr && holder_ == std::this_thread::get_id()) {
        return guard;
    }
    guard.permit_ = gate_.enter(wait);
    // Someone may have removed the root, and made it anew.
    if (!file_ || file_->inode() != site_.disk.inode(site_.lock)) {
        file_.reset();
        auto file = site_.disk.open_lock(site_.lock);
        if (!file) {
            return {};
        }
        if (!file->try_lock(byte_of(owner_), 1)) {
            fail("lock", site_.lock, EBUSY);
        }
        file_ = std::move(file);
    }
    lock_file(wait);
    holder_ = std::this_thread::get_id();
    return guard;
}

void RootLock::lock_file(Wait& wait) {
    if (!file_->try_lock(root_byte, 2)) {
        for (const std::uint64_t byte : {turn_byte, root_byte}) {
            while (!file_->try_lock(byte, 1)) {
                wait.pause(what_);
            }
        }
    }
    file_->unlock(turn_byte, 1);
}

std::string RootLock::new_batch_name() {
    return to_string(owner_) + "-" + std::to_string(++batches_);
}

bool RootLock::is_alive(LockFile& file, std::string_view batch) {
    const auto owner = Identity::parse(batch.substr(0, batch.find('-')));
    return owner && file.locked_by_another(byte_of(*owner));
}

}  // namespace jtx::detail::files
