#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>
#include <set>
#include <string>
#include <thread>

#include <jtx/pool.hpp>
#include <jtx/records.hpp>

#include "disk/site.hpp"

namespace jtx::detail::files {

/// The locks on a root: the one that guards its log, and those that show who is still at work.
/// Other processes see them on the lock file. A transaction that holds up others does not wait long
/// for a process that has stalled: it gets a Conflict.
class RootLock {
public:
    /// Holds the root's lock, unless it is false. It stays on its thread.
    class Guard {
    public:
        Guard() = default;
        Guard(Guard&& other) noexcept { *this = std::move(other); }
        Guard& operator=(Guard&& other) noexcept;
        ~Guard() { release(); }

        void release() noexcept;
        explicit operator bool() const noexcept { return lock_ != nullptr; }
        /// Whether its thread held the lock already, and goes on holding it.
        [[nodiscard]] bool is_borrowed() const noexcept { return lock_ != nullptr && !permit_; }

    private:
        friend class RootLock;
        RootLock* lock_ = nullptr;
        Gate::Permit permit_;
    };

    /// Shows to all threads and processes that the batch, waiter or transaction of that name is
    /// busy: a living thread is working on it. It stays on its thread, which must have held the
    /// root's lock before.
    class Busy {
    public:
        Busy(RootLock& lock, std::string name);
        Busy(const Busy&) = delete;
        Busy& operator=(const Busy&) = delete;
        ~Busy();

        [[nodiscard]] const std::string& name() const { return name_; }

    private:
        friend class RootLock;
        RootLock& lock_;
        std::string name_;
        std::shared_ptr<ByteLocks> file_;
        Busy* next_on_thread_ = nullptr;
    };

    explicit RootLock(const Site& site);

    /// Whether it belongs to the parent of this process.
    [[nodiscard]] bool is_inherited() const { return generation_ != process_generation(); }

    /// Whether to let a process that is waiting go first. Work that has begun does not, since it
    /// needs the lock only a few more times, and others may be waiting for its end.
    enum class Turn { in_line, at_once };
    /// False if there is no lock file.
    [[nodiscard]] Guard acquire(Wait& wait, Turn turn);

    [[nodiscard]] bool is_busy(const std::string& name);
    /// The batch or waiter at the head of a queue, and how many paths it changes.
    struct Blocker {
        std::string name;
        std::size_t paths = 0;
    };
    /// `what` completes "waited for ...". Throws SelfDeadlock if this thread is the busy one.
    void wait_while_busy(const std::string& name, const std::string& what, Wait& wait,
                         const std::optional<Blocker>& blocker = {});

    /// A name that no other batch or waiter has.
    [[nodiscard]] std::string new_name();
    /// The same for a batch that may stage files until `end_batch`. Other processes can tell so
    /// from the first `acquire` on.
    [[nodiscard]] std::string begin_batch();
    void end_batch(const std::string& batch) noexcept;
    /// Whether the batch may still need what it has staged.
    [[nodiscard]] bool is_alive(const std::string& batch);

private:
    [[nodiscard]] std::shared_ptr<ByteLocks> open_file() const;
    [[nodiscard]] bool try_lock(ByteLocks& file, std::uint64_t byte) const;
    [[nodiscard]] bool lock_file(ByteLocks& file, Wait& wait);
    [[nodiscard]] bool has_stalled(const Blocker& blocker, Deadline awaited_since);
    [[nodiscard]] bool locked_by_another(std::uint64_t byte);

    const Site& site_;
    const Identity owner_ = Identity::random();
    const std::uint64_t generation_ = process_generation();
    const std::string what_;
    Gate gate_;
    std::atomic<std::thread::id> holder_;
    /// Whether the last wait for another process ran out. The gate guards it.
    bool is_stalled_ = false;
    std::atomic<std::uint64_t> names_ = 0;

    /// Guards the rest. Only the holder of the gate changes `file_`.
    std::mutex mutex_;
    std::shared_ptr<ByteLocks> file_;
    std::set<std::string> living_batches_;
    std::set<std::string> busy_;
    std::string stalled_name_;
    std::condition_variable busy_ended_;
};

}  // namespace jtx::detail::files
