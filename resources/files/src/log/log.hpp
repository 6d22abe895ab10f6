#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "disk/site.hpp"
#include "footprint.hpp"
#include "ledger.hpp"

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
        Footprint::Overlap paths;
        /// Empty if it is over by now.
        std::optional<OpenBatch> holder{};
    };

    /// Records that have been written and are to be synced, which needs no lock.
    struct Sync {
        /// Null if there is nothing to sync. Each sync opens the log for itself, since the system
        /// reports a failure to write only once for each time that a file was opened.
        std::unique_ptr<File> file{};
        std::uint64_t loads = 0;
        std::uint64_t end = 0;
    };

    /// Whether the log file can be written to as it is.
    enum class Condition {
        sound,
        /// It has format 1, or it is a copy or a backup and does not say so yet.
        outdated,
        /// Its name may not be durable, or it names slots that a power loss has brought back.
        unsafe,
    };

    struct Rewrite {
        /// Gives the root a new identity.
        bool renew = false;
        /// Keeps no spare room in the file.
        bool shrink = false;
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
    [[nodiscard]] Condition condition() const;
    /// Whether it is time for a `rewrite`.
    [[nodiscard]] bool is_long() const;
    /// Puts that time off, after a rewrite has failed.
    void postpone_rewrite();

    /// What holds a path of `work` now, or has changed one after `since`. Batches that have nothing
    /// but a `hold` record count only `with_holds`.
    [[nodiscard]] std::optional<Obstacle> obstacle(const Footprint& work, Position since,
                                                   bool with_holds) const;
    /// Those who have waited for a path of `work` since before the waiter `own`, the latest first.
    /// Each comes with that path alone.
    [[nodiscard]] std::vector<Waiter> waiters_for(const Footprint& work,
                                                  const std::string& own = {}) const;
    void forget_waiter(const std::string& name);
    /// Whether an applied batch in this log has put a path that `work` changes.
    [[nodiscard]] bool has_put(const Footprint& work) const;

    /// The applied batches whose folders this process has not synced, and the position after them.
    [[nodiscard]] std::vector<AppliedBatch> unsynced_batches(Position& end) const;
    void note_batches_synced(Position end);
    /// For a `doubted` record that could not be written.
    void note_doubted(const std::string& batch);

    // The rest needs the root's lock.

    /// If this throws, the record is not in the log.
    void append(Record record);
    /// Writes all records that may not be durable again, whoever wrote them. After a failed sync
    /// the system drops the bytes and reports success, so only this makes the next one count.
    [[nodiscard]] Sync start_sync();
    void mark_synced(const Sync& done);
    /// Replaces the log by its summary, or creates it. The applied batches must be durable.
    void rewrite(Rewrite how);

private:
    /// What is known of the open file.
    struct Handle {
        /// Where an open file cannot be replaced, it is open only during a Use.
        std::unique_ptr<File> file;
        bool writable = true;
        /// 0 if there is no log.
        std::uint64_t inode = 0;
        /// Stands for the inode and birth time of the state folder.
        std::uint64_t place = 0;
        std::uint64_t capacity = 0;
        /// The length that it was written with.
        std::uint64_t first_synced = 0;
        std::uint64_t synced = 0;
        /// The records from `synced` on.
        std::string unsynced{};
        /// Where the last record ends that matters after a power loss.
        std::uint64_t needed = 0;
        /// Its first bytes, by which to tell it from a later log that has got the same inode.
        std::string head{};
        /// The last bytes before the end, by which to notice that a backup has been copied over it.
        std::string tail{};
        /// After a rewrite has failed: the length at which to try again.
        std::uint64_t next_try = 0;
        bool has_stale_slots = false;
        /// Whether its stamp shows that it comes from a backup.
        bool restored = false;
        bool torn = false;
        /// Another file may have taken its name.
        bool replaced = false;
        /// How many of the applied batches this process has made durable.
        std::size_t synced_batches = 0;

        [[nodiscard]] std::uint64_t end() const { return synced + unsynced.size(); }
        void add_text(std::string_view text);
        void note_synced(std::uint64_t offset);
    };

    /// Holds the mutex for work on the file.
    class Use {
    public:
        explicit Use(Log& log) : log_(log), lock_(log.mutex_) {}
        ~Use();

    private:
        Log& log_;
        std::lock_guard<std::mutex> lock_;
    };

    void load();
    [[nodiscard]] std::unique_ptr<File> open_to_write() const;
    [[nodiscard]] bool is_same_file();
    void install(const std::string& text, std::uint64_t spare, bool carries_files);
    void read_on(Handle& handle, Ledger& ledger) const;
    void weigh_evidence(Handle& handle, Ledger& ledger) const;
    void prepare_to_write();
    /// `work`, or else `spare` filled with the form in which this disk compares its paths.
    const Footprint& comparable(const Footprint& work, Footprint& spare) const;

    const Site& site_;
    mutable std::mutex mutex_;
    Handle handle_;
    Ledger ledger_;
    std::uint64_t loads_ = 0;
};

}  // namespace jtx::detail::files
