#include "root_lock.hpp"

#include <algorithm>
#include <cerrno>
#include <system_error>
#include <utility>

#include <jtx/errors.hpp>
#include <jtx/resource.hpp>

#include "support/clock.hpp"
#include "support/stable_hash.hpp"

namespace jtx::detail::files {
namespace {

constexpr std::uint64_t root_byte = 0;
/// Held by the process that is next, so that a busy one cannot take the lock again and again.
constexpr std::uint64_t next_byte = 1;
/// That process may have been stopped, so others wait for it only so long.
constexpr std::chrono::milliseconds longest_turn{10};
/// A process that keeps a lock for this long, and for so much longer with each path that it
/// changes, has probably been stopped.
constexpr std::chrono::milliseconds stall_time{2000};
constexpr std::chrono::milliseconds stall_time_per_path{10};

thread_local RootLock::Busy* first_busy = nullptr;

std::uint64_t byte_for(std::uint64_t number) {
    return 2 + (number >> 2U);
}

std::uint64_t byte_for(const std::string& name) {
    return byte_for(stable_hash(name));
}

/// A stalled process should cost only those who need its lock, and not those who need the waiter's.
void give_up_for_others(const Wait& wait, const std::string& what) {
    if (wait.context() != nullptr && wait.context()->holds_up_others()) {
        throw Conflict("another process has not let go of " + what +
                       " for seconds, and others wait for a lock that this transaction holds");
    }
}

/// Runs `use` on the lock file at `path`, and words its failure.
template <class Use>
auto naming_the_file(const std::string& path, Use use) {
    try {
        return use();
    } catch (const std::system_error& error) {
        fail("lock", path, error.code().default_error_condition().value());
    }
}

}  // namespace

RootLock::Guard& RootLock::Guard::operator=(Guard&& other) noexcept {
    release();
    lock_ = std::exchange(other.lock_, nullptr);
    permit_ = std::move(other.permit_);
    return *this;
}

void RootLock::Guard::release() noexcept {
    if (permit_ && lock_->holder_.exchange({}) != std::thread::id()) {
        lock_->file_->unlock(root_byte, 1);
    }
    permit_.release();
    lock_ = nullptr;
}

RootLock::Busy::Busy(RootLock& lock, std::string name) : lock_(lock), name_(std::move(name)) {
    const std::lock_guard guard(lock.mutex_);
    file_ = lock.file_;
    if (!file_ || !lock.try_lock(*file_, byte_for(name_))) {
        fail("lock", lock.site_.lock, file_ ? EBUSY : ENOENT);
    }
    lock.busy_.insert(name_);
    next_on_thread_ = std::exchange(first_busy, this);
}

RootLock::Busy::~Busy() {
    for (Busy** link = &first_busy; *link != nullptr; link = &(*link)->next_on_thread_) {
        if (*link == this) {
            *link = next_on_thread_;
            break;
        }
    }
    file_->unlock(byte_for(name_), 1);
    const std::lock_guard guard(lock_.mutex_);
    lock_.busy_.erase(name_);
    lock_.busy_ended_.notify_all();
}

RootLock::RootLock(const Site& site)
    : site_(site), what_("the lock on the root " + quote(site.root)), gate_(1, what_) {}

RootLock::Guard RootLock::acquire(Wait& wait, Turn turn) {
    Guard guard;
    guard.lock_ = this;
    if (holder_ == std::this_thread::get_id()) {
        return guard;
    }
    guard.permit_ = gate_.enter(wait);
    // Someone may have removed the root, and made it anew.
    if (!file_ || file_->inode() != site_.disk.inode(site_.lock)) {
        auto file = open_file();
        if (!file) {
            return {};
        }
        if (!try_lock(*file, byte_for(owner_.value))) {
            fail("lock", site_.lock, EBUSY);
        }
        const std::lock_guard lock(mutex_);
        file_ = std::move(file);
    }
    while ((turn == Turn::in_line || !try_lock(*file_, root_byte)) && !lock_file(*file_, wait)) {
        // Those behind this thread get their turn to give up too.
        is_stalled_ = true;
        guard.permit_.release();
        give_up_for_others(wait, what_);
        guard.permit_ = gate_.enter(wait);
    }
    is_stalled_ = false;
    holder_ = std::this_thread::get_id();
    return guard;
}

std::shared_ptr<ByteLocks> RootLock::open_file() const {
    return naming_the_file(site_.lock, [&] { return site_.disk.open_lock(site_.lock); });
}

bool RootLock::try_lock(ByteLocks& file, std::uint64_t byte) const {
    return naming_the_file(site_.lock,
                           [&] { return file.try_lock(byte, 1, ByteLocks::Kind::exclusive); });
}

/// Returns false if the process that has the lock seems to have stalled.
bool RootLock::lock_file(ByteLocks& file, Wait& wait) {
    const auto give_up = after(is_stalled_ ? 2 * longest_turn : stall_time);
    bool is_next = false;
    const auto leave_line = [&] {
        if (is_next) {
            file.unlock(next_byte, 1);
        }
    };
    try {
        for (const auto overdue = after(longest_turn);; wait.pause(what_)) {
            is_next = is_next || try_lock(file, next_byte);
            const bool is_late = has_passed(give_up);
            const bool locked = (is_next || has_passed(overdue)) && try_lock(file, root_byte);
            if (locked || is_late) {
                leave_line();
                return locked;
            }
        }
    } catch (...) {
        leave_line();
        throw;
    }
}

bool RootLock::locked_by_another(std::uint64_t byte) {
    std::unique_lock lock(mutex_);
    std::shared_ptr file = file_;
    lock.unlock();
    if (!file || file->inode() != site_.disk.inode(site_.lock)) {
        file = open_file();
    }
    return file && naming_the_file(site_.lock, [&] { return file->locked_by_another(byte, 1); });
}

bool RootLock::is_busy(const std::string& name) {
    if (const std::lock_guard lock(mutex_); busy_.contains(name)) {
        return true;
    }
    return locked_by_another(byte_for(name));
}

/// Once it has outlasted one waiter's patience, the next waiter need not find that out again.
bool RootLock::has_stalled(const Blocker& blocker, Deadline awaited_since) {
    const auto patience =
        stall_time + stall_time_per_path * static_cast<std::int64_t>(blocker.paths);
    const std::lock_guard lock(mutex_);
    if (has_passed(awaited_since + patience) && !living_batches_.contains(blocker.name)) {
        stalled_name_ = blocker.name;
    }
    return stalled_name_ == blocker.name;
}

void RootLock::wait_while_busy(const std::string& name, const std::string& what, Wait& wait,
                               const std::optional<Blocker>& blocker) {
    for (const Busy* own = first_busy; own != nullptr; own = own->next_on_thread_) {
        if (own->name_ == name && !own->lock_.is_inherited() &&
            &own->lock_.site_.disk == &site_.disk && own->lock_.site_.root == site_.root) {
            throw SelfDeadlock("this thread would wait for " + what +
                               ", which a commit on this thread holds");
        }
    }
    const auto started = Clock::now();
    while (is_busy(name)) {
        if (blocker && has_stalled(*blocker, started)) {
            give_up_for_others(wait, what);
        }
        auto until = wait.check(what);
        std::unique_lock lock(mutex_);
        // Nothing signals the end of another process's work, so that is polled.
        const bool here = busy_.contains(name);
        if (!here) {
            using namespace std::chrono_literals;
            const auto now = Clock::now();
            until =
                std::min(until, now + std::clamp<Clock::duration>((now - started) / 16, 50us, 5ms));
        }
        busy_ended_.wait_until(lock, until, [&] { return here && !busy_.contains(name); });
    }
}

std::string RootLock::new_name() {
    return to_string(owner_) + "-" + std::to_string(++names_);
}

std::string RootLock::begin_batch() {
    const std::lock_guard lock(mutex_);
    return *living_batches_.insert(new_name()).first;
}

void RootLock::end_batch(const std::string& batch) noexcept {
    const std::lock_guard lock(mutex_);
    living_batches_.erase(batch);
}

bool RootLock::is_alive(const std::string& batch) {
    const auto owner = Identity::parse(batch.substr(0, batch.find('-')));
    if (owner == owner_) {
        const std::lock_guard lock(mutex_);
        return living_batches_.contains(batch);
    }
    return owner && locked_by_another(byte_for(owner->value));
}

}  // namespace jtx::detail::files
