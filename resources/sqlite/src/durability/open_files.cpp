#include "open_files.hpp"

#include <algorithm>
#include <array>
#include <optional>
#include <string>
#include <system_error>
#include <vector>

#include <sqlite3.h>

#include <jtx/errors.hpp>

#include "platform/sync.hpp"
#include "support/utf8_path.hpp"

namespace jtx::detail::sqlite {
namespace {

// The layout of the WAL and its index is part of SQLite's file format: sqlite.org/walformat.html
constexpr std::int64_t wal_header_size = 32;
constexpr std::int64_t page_header_size = 24;
constexpr int index_region_size = 32768;
constexpr int word_of_commits = 2;
constexpr int word_of_pages = 4;
constexpr int word_of_salt = 8;
constexpr int first_reader_lock = 4;
constexpr int last_reader_lock = 7;
constexpr int page_size_offset_in_wal = 8;

void require(int result, std::string_view action) {
    if (result != SQLITE_OK) {
        throw ResourceError("cannot " + std::string(action) + ": " + sqlite3_errstr(result),
                            result);
    }
}

sqlite3_file* file_of(sqlite3* connection, int control) {
    sqlite3_file* file = nullptr;
    sqlite3_file_control(connection, "main", control, static_cast<void*>(&file));
    require(file != nullptr && file->pMethods != nullptr ? SQLITE_OK : SQLITE_IOERR,
            "reach the database's files");
    return file;
}

void rewrite_bytes(sqlite3_file* file, std::int64_t from, std::int64_t to) {
    constexpr std::int64_t longest_write = 65536;
    std::vector<char> bytes(static_cast<std::size_t>(std::min(to - from, longest_write)));
    for (; from < to; from += longest_write) {
        const auto size = static_cast<int>(std::min(to - from, longest_write));
        require(file->pMethods->xRead(file, bytes.data(), size, from), "read a commit back");
        require(file->pMethods->xWrite(file, bytes.data(), size, from), "write a commit again");
    }
}

void rewrite_whole(sqlite3_file* file) {
    sqlite3_int64 size = 0;
    require(file->pMethods->xFileSize(file, &size), "read a commit back");
    rewrite_bytes(file, 0, size);
}

std::int64_t page_size_of(sqlite3_file* wal) {
    std::array<unsigned char, 4> bytes{};
    require(wal->pMethods->xRead(wal, bytes.data(), 4, page_size_offset_in_wal), "read the WAL");
    return (bytes[1] << 16) + (bytes[2] << 8) + bytes[3];
}

void sync_by(void (*sync)(const std::filesystem::path&), const std::filesystem::path& path) {
    try {
        sync(path);
    } catch (const std::system_error& error) {
        throw ResourceError("cannot sync " + quote(to_utf8(path)) + ": " + error.code().message(),
                            SQLITE_IOERR_FSYNC);
    }
}

// Holds one of the locks of SQLite's readers, so that no writer starts the WAL over.
class KeepWal {
public:
    KeepWal(sqlite3_file* database, Wait& wait) : database_(database) {
        for (int result = control(SQLITE_SHM_LOCK); result != SQLITE_OK;
             result = control(SQLITE_SHM_LOCK)) {
            require(result == SQLITE_BUSY ? SQLITE_OK : result, "lock the WAL");
            if (--lock_ < first_reader_lock) {
                lock_ = last_reader_lock;
                wait.pause("another connection to start the WAL over");
            }
        }
    }
    KeepWal(const KeepWal&) = delete;
    KeepWal& operator=(const KeepWal&) = delete;
    ~KeepWal() { control(SQLITE_SHM_UNLOCK); }

private:
    int control(int action) noexcept {
        return database_->pMethods->xShmLock(database_, lock_, 1, action | SQLITE_SHM_SHARED);
    }

    sqlite3_file* database_;
    int lock_ = last_reader_lock;
};

}  // namespace

sqlite3_file* OpenFiles::database() const {
    return file_of(connection_, SQLITE_FCNTL_FILE_POINTER);
}

sqlite3_file* OpenFiles::wal() const {
    return file_of(connection_, SQLITE_FCNTL_JOURNAL_POINTER);
}

WalPosition OpenFiles::wal_end() const {
    auto* file = database();
    volatile void* region = nullptr;
    const int result = file->pMethods->xShmMap(file, 0, index_region_size, 0, &region);
    require(region != nullptr     ? SQLITE_OK
            : result != SQLITE_OK ? result
                                  : SQLITE_IOERR_SHMMAP,
            "read the WAL's index");
    // A writer may be changing these words. Each is read whole, and the salt changes together with
    // the count of pages only when all earlier commits are in the database.
    const auto* words = static_cast<const volatile std::uint32_t*>(region);
    return {.salt = (std::uint64_t{words[word_of_salt]} << 32) + words[word_of_salt + 1],
            .pages = words[word_of_pages],
            .commits = words[word_of_commits]};
}

WalPosition OpenFiles::rewrite_wal(const WalPosition& durable, Wait& wait) const {
    std::optional<KeepWal> keep;
    if (sqlite3_txn_state(connection_, "main") == SQLITE_TXN_NONE) {
        keep.emplace(database(), wait);
    }
    const auto end = wal_end();
    if (!durable.covers(end)) {
        auto* file = wal();
        const auto record_size = page_header_size + page_size_of(file);
        const bool continues = durable.salt == end.salt && durable.pages > 0;
        rewrite_bytes(file, continues ? wal_header_size + durable.pages * record_size : 0,
                      wal_header_size + end.pages * record_size);
    }
    return end;
}

void OpenFiles::rewrite_whole_wal() const {
    rewrite_whole(wal());
}

void OpenFiles::sync_wal() const {
    auto* file = wal();
    require(file->pMethods->xSync(file, SQLITE_SYNC_FULL), "sync the WAL");
    complete_sync();
}

void OpenFiles::complete_sync() const {
    sync_by(&empty_drive_cache,
            path_from_utf8(sqlite3_db_filename(connection_, "main")).parent_path());
}

void OpenFiles::rewrite_database() const {
    rewrite_whole(database());
}

void OpenFiles::sync_database() const {
    auto* file = database();
    require(file->pMethods->xSync(file, SQLITE_SYNC_FULL), "sync the database");
}

void OpenFiles::sync_end_of_journal(const std::filesystem::path& database) {
    sync_by(&sync_if_present, std::filesystem::path(database) += "-journal");
    sync_by(&sync_if_present, database.parent_path());
}

}  // namespace jtx::detail::sqlite
