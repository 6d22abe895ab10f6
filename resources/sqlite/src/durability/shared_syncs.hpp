#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <mutex>
#include <string>

#include <jtx/errors.hpp>
#include <jtx/pool.hpp>

#include "durability/open_files.hpp"

namespace jtx::detail::sqlite {

/// How much of one database's WAL this process knows to be durable. Threads that need more of it
/// share their syncs.
class SharedSyncs {
public:
    struct Known {
        WalPosition durable{};
        /// How many syncs have failed so far.
        std::uint64_t failures = 0;
    };
    /// Writes the WAL again from the given position on, syncs it, and returns where it ended.
    using Sync = std::function<WalPosition(const WalPosition& durable)>;

    /// Returns once `target` is durable, and calls `sync` unless another thread's call covers it.
    /// If a sync fails meanwhile, all who are waiting get a ResourceError.
    void reach(const WalPosition& target, Wait& wait, const Sync& sync);

    [[nodiscard]] Known known() const;
    /// Says that a sync which began at `before` has made all durable up to `end`.
    void note_success(const Known& before, const WalPosition& end);
    void note_failure(std::string_view message);
    /// Whether a sync has failed, and what it may have lost has not been written again since.
    [[nodiscard]] bool has_failed() const noexcept { return has_failed_; }

private:
    /// Throws if a sync has failed since `before`.
    [[nodiscard]] Known known_without_failure_since(const Known& before) const;

    Gate syncing_{1, "a sync of SQLite's WAL"};
    mutable std::mutex mutex_;
    Known known_;
    std::string last_failure_;
    std::atomic<bool> has_failed_ = false;
};

}  // namespace jtx::detail::sqlite
