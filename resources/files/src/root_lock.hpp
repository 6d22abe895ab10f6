#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <thread>

#include <jtx/pool.hpp>
#include <jtx/records.hpp>

#include "paths.hpp"

namespace jtx::detail::files {

/// The lock that a commit or a repair holds on a root: a queue for this process's threads, and a
/// lock file for other processes. That file also shows whose staged files have a living owner.
class RootLock {
public:
    /// Holds the lock, unless it is false.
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

    /// False if there is no lock file. Recovery may borrow the lock from its thread's branch.
    [[nodiscard]] Guard acquire(Wait& wait);

    /// A name that no other batch has. It is alive from the first `acquire` on.
    [[nodiscard]] std::string new_batch_name();
    /// Whether the process that named a batch may still be at work.
    static bool is_alive(LockFile& file, std::string_view batch);

private:
    void lock_file(Wait& wait);

    const Site& site_;
    const Identity owner_ = Identity::random();
    const std::string what_;
    Gate gate_;
    std::unique_ptr<LockFile> file_;
    std::atomic<std::thread::id> holder_{};
    std::atomic<std::uint64_t> batches_ = 0;
};

}  // namespace jtx::detail::files
