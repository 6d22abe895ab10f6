#pragma once

#include <atomic>
#include <chrono>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include <jtx/resource.hpp>

#include "log/log.hpp"
#include "root/root_lock.hpp"

namespace jtx::detail::files {

/// One root as one process uses it: its lock, its log, and the steps that take a batch from the
/// log to the disk. Thread-safe.
class Root {
public:
    Root(Disk& disk, std::string path, bool allow_links_out, std::chrono::milliseconds timeout);

    [[nodiscard]] const Site& site() const { return site_; }
    [[nodiscard]] Log& log() { return log_; }
    [[nodiscard]] std::chrono::milliseconds lock_timeout() const { return lock_timeout_; }
    [[nodiscard]] bool is_inherited() const { return lock_.is_inherited(); }
    [[nodiscard]] std::string begin_batch() { return lock_.begin_batch(); }
    void end_batch(const std::string& batch) noexcept { lock_.end_batch(batch); }

    /// Takes the lock and reads the log, after creating the root and its state if need be.
    [[nodiscard]] RootLock::Guard lock(Wait& wait);
    /// The same, but it creates nothing: false for a root that was never written to.
    [[nodiscard]] RootLock::Guard lock_if_used(Wait& wait);
    /// Whether this process has locked the root's present state, and so may stage files in it.
    [[nodiscard]] bool is_open() const;

    /// Makes the staging folder anew if it is missing, as after a clean-up of empty folders.
    void restore_stage();

    /// Completes the commits that need no other resource, and deletes what dead processes staged.
    /// Throws PartialCommit if it had to leave a target alone.
    void repair(Wait& wait);
    /// Makes this process's commits durable in place, and lets go of the root.
    void close();

    // The rest needs the lock.

    /// Applies a committed batch, and returns Applier::warning. `fresh` says that the lock has
    /// been held since the batch was planned.
    std::string complete(const std::string& batch, bool fresh = false);
    /// Durably cancels a batch of which nothing is applied, and deletes its files.
    void abort(const std::string& batch);
    /// Ends a prepared batch.
    BranchEnd finish(const std::string& batch, Verdict verdict, bool fresh = false);
    /// Makes durable all that has ended.
    void flush();
    /// The final, durable answer on a transaction.
    std::optional<Decision> read_decision(TransactionId transaction);
    void forget(std::span<const TransactionId> transactions);
    /// Keeps the log short.
    void tidy() noexcept;
    /// The batch of that name, if it is open.
    [[nodiscard]] std::optional<OpenBatch> find(const std::string& batch) const;

    /// The transaction that the lock's holder is about to decide.
    std::optional<TransactionId> claimed;

private:
    void create_state();
    void create_log();
    std::string apply(const std::string& batch, bool fresh);
    [[nodiscard]] std::vector<std::string> leftovers();
    void sweep(Wait& wait);

    const Site site_;
    const std::chrono::milliseconds lock_timeout_;
    RootLock lock_;
    Log log_;
    std::atomic<std::uint64_t> opened_identity_ = 0;
    std::atomic<bool> has_applied_ = false;
};

}  // namespace jtx::detail::files
