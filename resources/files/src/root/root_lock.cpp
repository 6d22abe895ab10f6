#include "root/root_lock.hpp"

#include <cerrno>
#include <utility>

#include <jtx/errors.hpp>

namespace jtx::detail::files {
namespace {

constexpr std::uint64_t root_byte = 0;
/// Held by the process that is next, so that a busy one cannot take the lock again and again.
constexpr std::uint64_t turn_byte = 1;

thread_local RootLock* first_held = nullptr;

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
        for (RootLock** link = &first_held; *link != nullptr; link = &(*link)->next_held_) {
            if (*link == lock_) {
                *link = lock_->next_held_;
                break;
            }
        }
    }
    permit_.release();
    lock_ = nullptr;
}

RootLock::RootLock(const Site& site)
    : site_(site), what_("the lock on the root " + quote(site.root)), gate_(1, what_) {}

RootLock::Guard RootLock::acquire(Wait& wait) {
    Guard guard;
    guard.lock_ = this;
    if (const RootLock* held = held_on_this_thread(); held == this && wait.context() == nullptr) {
        return guard;
    } else if (held != nullptr) {
        throw SelfDeadlock("this thread already holds " + what_ +
                           "; a transaction must use a root under one name only");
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
    next_held_ = std::exchange(first_held, this);
    return guard;
}

/// Two resources may name the same root.
const RootLock* RootLock::held_on_this_thread() const {
    const RootLock* held = first_held;
    while (held != nullptr && (held->is_inherited() || &held->site_.disk != &site_.disk ||
                               held->site_.root != site_.root)) {
        held = held->next_held_;
    }
    return held;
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

std::string RootLock::begin_batch() {
    const std::lock_guard lock(batches_mutex_);
    return *living_batches_.insert(to_string(owner_) + "-" + std::to_string(++batches_)).first;
}

void RootLock::end_batch(const std::string& batch) noexcept {
    const std::lock_guard lock(batches_mutex_);
    living_batches_.erase(batch);
}

bool RootLock::is_alive(LockFile& file, const std::string& batch) const {
    const auto owner = Identity::parse(batch.substr(0, batch.find('-')));
    if (owner == owner_) {
        const std::lock_guard lock(batches_mutex_);
        return living_batches_.contains(batch);
    }
    return owner && file.locked_by_another(byte_of(*owner));
}

}  // namespace jtx::detail::files
