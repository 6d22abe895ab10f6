#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <mutex>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include <jtx/resource.hpp>

#include "apply.hpp"
#include "log/log.hpp"
#include "root_lock.hpp"

namespace jtx::detail::files {

/// One root as one process uses it: its locks, its log, and the steps that take a batch from the
/// log to the disk. Thread-safe.
///
/// A commit holds the root's lock only while it plans or writes a record, and syncs without it.
/// Meanwhile its records hold its paths, and its batch is busy. Recovery works on the batches that
/// are not busy, and keeps the lock while it does.
class Root {
public:
    Root(Disk& disk, std::string path, bool allow_links_out, std::chrono::milliseconds timeout);

    [[nodiscard]] const Site& site() const { return site_; }
    [[nodiscard]] Log& log() { return log_; }
    [[nodiscard]] RootLock& locks() { return locks_; }
    [[nodiscard]] std::chrono::milliseconds lock_timeout() const { return lock_timeout_; }

    /// Takes the lock and reads the log, after creating the root and its state if need be.
    [[nodiscard]] RootLock::Guard lock(Wait& wait);
    /// The same, but it creates nothing: false for a root that was never written to.
    [[nodiscard]] RootLock::Guard lock_if_used(Wait& wait);
    /// Takes the lock again for a commit that has begun. `lock_timeout` does not cut this short.
    [[nodiscard]] RootLock::Guard relock(Deadline deadline = no_deadline);
    [[nodiscard]] RootLock::Guard relock(const Context& context);
    /// Whether this process has locked the root's present state, and so may stage files in it.
    [[nodiscard]] bool is_open() const;

    /// Makes the state as open as the root, if someone has changed who may use that.
    void follow_permissions(Deadline deadline) noexcept;
    /// Makes the staging folder anew if it is missing, as after a clean-up of empty folders.
    void restore_stage();

    /// Appends a record, and first brings the log up to date if need be. Needs the lock.
    void append(Record record);
    /// Needs the lock, which `finish_sync` does not.
    [[nodiscard]] Log::Sync start_sync();
    /// Makes the records durable that the log had when `sync` was started.
    void finish_sync(Log::Sync sync);
    void sync_log(Deadline deadline = no_deadline);
    /// Makes the renames of the applied batches durable.
    void sync_applied();
    /// Makes durable all that has ended.
    void flush(Wait& wait);
    /// Gives the root a new identity.
    Identity renew_identity(Wait& wait);
    /// Makes this process's commits durable in place, and takes their files out of the log.
    void close();

    /// The batch of that name, if it is open.
    [[nodiscard]] std::optional<OpenBatch> find(const std::string& batch) const;

    // These end a batch. They are for its owner, or for the holder of the lock if it is not busy.

    /// The owner's last step before the renames: it makes the carried files durable in their slots.
    /// Recovery has none.
    using SyncStaged = std::function<void()>;
    /// Applies a committed batch, and returns Applier::warning.
    std::string complete(const std::string& batch, const SyncStaged& owner = {});
    /// Durably cancels a batch of which nothing is applied, and deletes its files.
    void abort(const std::string& batch, Deadline deadline = no_deadline);
    /// Ends a prepared batch.
    BranchEnd finish(const std::string& batch, Verdict verdict, const SyncStaged& owner = {});
    /// Ends a batch that has nothing but a `hold` record. If that fails, recovery does it.
    void release(const std::string& batch) noexcept;
    /// The same for recovery.
    void release_abandoned(const Record& hold);

    /// Keeps the log short. It takes the lock only if that is free in a moment.
    void tidy() noexcept;

private:
    [[nodiscard]] RootLock::Guard relock(Wait wait);
    void create_state();
    void create_log();
    void make_log_safe();
    bool share_state(const Permissions& root, Deadline deadline);
    void rewrite_log(Log::Rewrite how = {});
    void doubt(const std::vector<std::string>& batches) noexcept;
    std::string apply(const std::string& batch, bool resuming);

    const Site site_;
    const std::chrono::milliseconds lock_timeout_;
    const std::chrono::milliseconds relock_timeout_;
    RootLock locks_;
    Log log_;
    std::atomic<std::uint64_t> opened_identity_ = 0;
    std::atomic<bool> has_applied_ = false;
    std::atomic<bool> is_tidying_ = false;
    /// Only recovery uses it, which holds the lock.
    PutAgain put_again_;
    std::mutex permissions_mutex_;
    std::optional<Permissions> followed_permissions_;
};

/// Adds a warning, which may be empty, to a list of them.
void add_warning(std::string& warnings, const std::string& warning);

}  // namespace jtx::detail::files
