#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <string>

#include "log/ledger.hpp"
#include "disk/paths.hpp"

namespace jtx::detail::files {

/// The log file of one root, and this process's picture of it. Any thread may read; only the
/// holder of the root's lock may write, after a `refresh` under that lock.
class Log {
public:
    /// How far this process has read.
    struct Position {
        std::uint64_t loads = 0;
        std::size_t applied = 0;
    };

    /// A batch that got in the way of some work.
    struct Obstacle {
        std::string path;
        /// Empty if it is over by now.
        std::optional<OpenBatch> holder{};
    };

    explicit Log(const Site& site) : site_(site) {}

    /// Reads what other processes have added. Returns false if there is no log, and throws if it
    /// is damaged or of a newer format.
    bool refresh();
    template <class Reader>
    auto inspect(Reader reader) const {
        const std::lock_guard lock(mutex_);
        return reader(ledger_);
    }
    /// Empty without a log. A copy of the root has another one.
    [[nodiscard]] std::optional<Identity> identity() const;
    [[nodiscard]] Position position() const;
    /// What holds a path of `work` now, or has changed one after `since`.
    [[nodiscard]] std::optional<Obstacle> obstacle(const Footprint& work, Position since) const;

    /// If this throws, the record is not in the log.
    void append(Record record);
    /// Makes all records durable, whoever wrote them. It may be repeated after a failure.
    /// Calls `meanwhile`, if given and if there is anything to sync, while they are being written.
    void sync(const std::function<void()>& meanwhile = {});
    /// Makes the applied batches durable.
    void sync_applied();
    /// Replaces the log by its summary, or creates it.
    void rewrite();
    /// Whether it is time for that.
    [[nodiscard]] bool is_long() const;

private:
    /// What is known of the open file.
    struct Handle {
        std::shared_ptr<File> file;
        std::uint64_t inode = 0;
        /// Stands for the inode of the state folder.
        std::uint64_t place = 0;
        std::uint64_t capacity = 0;
        /// The length that it was written with.
        std::uint64_t first_synced = 0;
        std::uint64_t synced = 0;
        /// The records from `synced` on.
        std::string unsynced{};
        bool needs_sync = false;
        bool torn = false;
        /// Another file may have taken its name.
        bool replaced = false;
        /// How many of the applied batches this process has made durable.
        std::size_t durable_batches = 0;

        [[nodiscard]] std::uint64_t end() const { return synced + unsynced.size(); }
    };

    void load();
    void read_on(Handle& handle, Ledger& ledger) const;
    [[nodiscard]] bool has_unapplied_put(const Record& batch) const;
    void prepare_to_write();
    void mark_synced();

    const Site& site_;
    mutable std::mutex mutex_;
    Handle handle_;
    Ledger ledger_;
    std::uint64_t loads_ = 0;
};

}  // namespace jtx::detail::files
