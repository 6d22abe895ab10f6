#pragma once

#include <cstdint>
#include <filesystem>

#include <jtx/wait.hpp>

struct sqlite3;
struct sqlite3_file;  // NOLINT(readability-identifier-naming): SQLite's name

// After a failed sync, a system may drop the pages that it could not write, and let the next sync
// succeed. Any program that has the database open may have met that failure. So a sync proves
// something only for the bytes that were written again just before it.

namespace jtx::detail::sqlite {

/// The end of a commit in the write-ahead log (WAL).
struct WalPosition {
    /// Changes whenever the WAL starts over, which it does only once the database has all of it.
    std::uint64_t salt = 0;
    /// How many page records the WAL holds.
    std::uint32_t pages = 0;
    /// Grows by one with each commit.
    std::uint32_t commits = 0;

    [[nodiscard]] bool covers(const WalPosition& other) const noexcept {
        return other.pages == 0 || (salt == other.salt && pages >= other.pages);
    }
};

/// The files of a connection that has read its database, reached through SQLite's own handles.
/// A failure is a ResourceError.
class OpenFiles {
public:
    explicit OpenFiles(sqlite3* connection) noexcept : connection_(connection) {}

    /// The end of the latest commit, by anyone. It needs the WAL's index in shared memory.
    [[nodiscard]] WalPosition wal_end() const;
    /// Writes the WAL again from `durable` to its end, and returns that end. The connection holds
    /// the write lock, or is in no transaction, or has been reading since before its own commit.
    WalPosition rewrite_wal(const WalPosition& durable, Wait& wait) const;
    /// For a connection that has the database to itself.
    void rewrite_whole_wal() const;
    void sync_wal() const;
    /// Follows a sync that SQLite has made itself, and that a decision rests on.
    void complete_sync() const;

    /// These are for a database without WAL. Rewriting needs a lock that keeps writers out.
    void rewrite_database() const;
    void sync_database() const;
    /// Syncs the removal or emptying of the journal, which is what commits a transaction.
    static void sync_end_of_journal(const std::filesystem::path& database);

private:
    [[nodiscard]] sqlite3_file* database() const;
    [[nodiscard]] sqlite3_file* wal() const;

    sqlite3* connection_;
};

}  // namespace jtx::detail::sqlite
