#pragma once

#include <cstdint>
#include <memory>
#include <mutex>
#include <set>
#include <string>

#include <jtx/pool.hpp>
#include <jtx/records.hpp>

#include "disk/paths.hpp"

namespace jtx::detail::files {

/// The lock that a commit or a repair holds on a root: a queue for this process's threads, and a
/// lock file for other processes. That file also shows whose staged files have a living owner.
class RootLock {
public:
    /// Holds the lock, unless it is false. It stays on its thread.
    class Guard {
    public:
        Guard() = default;
        Guard(Guard&& other) noexcept { *this = std::move(other); }
        Guard& operator=(Guard&& other) noexcept;
        ~Guard() { release(); }

        void release() noexcept;
        explicit operator bool() const noexcept { return lock_ != nullptr; }

    private:
        friend class RootLock;
        RootLock* lock_ = nullptr;
        /// Empty if the guard borrows a lock that its thread already holds.
        Gate::Permit permit_;
    };

    explicit RootLock(const Site& site);

    /// Whether it belongs to the parent of this process.
    [[nodiscard]] bool is_inherited() const { return generation_ != process_generation(); }

    /// False if there is no lock file. Recovery may borrow the lock from its thread's branch.
    [[nodiscard]] Guard acquire(Wait& wait);

    /// Gives a name that no other batch has. It is alive until `end_batch`, and other processes
    /// can tell so from the first `acquire` on.
    [[nodiscard]] std::string begin_batch();
    void end_batch(const std::string& batch) noexcept;
    /// Whether a batch may still be at work. `file` is the lock file, opened anew.
    [[nodiscard]] bool is_alive(LockFile& file, const std::string& batch) const;

private:
    [[nodiscard]] const RootLock* held_on_this_thread() const;
    void lock_file(Wait& wait);

    const Site& site_;
    const Identity owner_ = Identity::random();
    const std::uint64_t generation_ = process_generation();
    const std::string what_;
    Gate gate_;
    std::unique_ptr<LockFile> file_;
    /// While the lock is held: the next of those that its thread holds.
    RootLock* next_held_ = nullptr;
    mutable std::mutex batches_mutex_;
    std::set<std::string> living_batches_;
    std::uint64_t batches_ = 0;
};

}  // namespace jtx::detail::files
