#include "commit.hpp"

#include <algorithm>
#include <vector>

#include <sqlite3.h>

#include "support/quoted_name.hpp"

namespace jtx::detail::sqlite {
namespace {

bool holds_write_lock(Connection& connection) noexcept {
    return sqlite3_txn_state(connection.get(), "main") == SQLITE_TXN_WRITE;
}

bool syncs_by_itself(Connection& connection) noexcept {
    return connection.durability().syncs_commits && !connection.checker().changed_synchronous();
}

// The schemas that the open transaction has written and that are kept in files, the main one last.
std::vector<std::string> written_files(Connection& connection) {
    const auto& written = connection.checker().written;
    auto schemas = written.attached;
    std::erase_if(schemas, [&](const std::string& schema) {
        const char* name = sqlite3_db_filename(connection.get(), schema.c_str());
        return name == nullptr || *name == '\0';
    });
    if (written.main && !connection.file().is_in_memory()) {
        schemas.emplace_back("main");
    }
    return schemas;
}

// SQLite commits several files at once only if each has a rollback journal that is synced.
bool commits_apart(Connection& connection, const std::string& schema) {
    const auto prefix = quoted_name(schema) + '.';
    return connection.file().is_in_memory() || connection.pragma(prefix + "synchronous") == "0" ||
           is_one_of(connection.pragma(prefix + "journal_mode"), {"wal", "memory", "off"});
}

void run_commit(Connection& connection) {
    const auto suspect_attachments = [&](const Error& error) {
        if (written_files(connection).size() > 1) {
            throw PartialCommit("the commit failed, and some of the attached files may have it: " +
                                    std::string(error.message()),
                                {}, std::current_exception());
        }
    };
    try {
        as_commit([&] { connection.run(Control::commit); });
    } catch (const OutcomeUnknown& error) {
        if (connection.checker().wal()) {
            connection.file().syncs().note_failure(error.message());
        }
        suspect_attachments(error);
        throw;
    } catch (const ResourceError& error) {
        if (error.code() == SQLITE_FULL) {
            suspect_attachments(error);
        }
        throw;
    }
}

// A commit in the WAL counts after a power cut only if all before it are whole. A system reports a
// failed write to those who have the file open, so SQLite's own sync can be trusted except on a new
// connection, and after a failure. Then the earlier commits are written again to share that sync.
void commit_and_note(Connection& connection, bool decides) {
    auto& durability = connection.durability();
    auto& syncs = connection.file().syncs();
    const bool rewrites = !durability.has_rewritten_wal || syncs.has_failed();
    if (!(rewrites || decides) || !durability.syncs_commits || durability.exclusive ||
        !connection.checker().wal() || !holds_write_lock(connection)) {
        run_commit(connection);
        return;
    }
    const OpenFiles files(connection.get());
    const auto known = syncs.known();
    Wait none(no_deadline, {});
    const auto before =
        rewrites || syncs.has_failed() ? files.rewrite_wal(known.durable, none) : files.wal_end();
    run_commit(connection);
    sync_after_commit([&](Wait& /*wait*/) {
        const auto after = files.wal_end();
        if (after.commits == before.commits + 1 && syncs_by_itself(connection)) {
            syncs.note_success(known, after);
            durability.has_rewritten_wal = true;
        }
    });
}

// SQLite syncs the database itself unless `synchronous` is off, and undoes a commit if that fails.
void sync_without_wal(Connection& connection) {
    const OpenFiles files(connection.get());
    auto& syncs = connection.file().syncs();
    const auto known = syncs.known();
    if (syncs.has_failed()) {
        const bool needs_lock = !connection.in_transaction();
        if (needs_lock) {
            connection.begin_deferred();
            connection.run(Control::take_snapshot);
        }
        files.rewrite_database();
        if (needs_lock) {
            connection.roll_back();
        }
    }
    try {
        files.sync_database();
    } catch (const ResourceError& error) {
        syncs.note_failure(error.message());
        throw;
    }
    syncs.note_success(known, {});
    OpenFiles::sync_end_of_journal(connection.file().path());
}

}  // namespace

bool may_have_committed(int result) noexcept {
    const int kind = primary(result);
    return kind == SQLITE_IOERR || kind == SQLITE_NOMEM || kind == SQLITE_CANTOPEN ||
           kind == SQLITE_PROTOCOL;
}

void commit_as_set(Connection& connection) {
    commit_and_note(connection, false);
}

void commit_durably(Connection& connection) {
    commit_and_note(connection, true);
    sync_after_commit([&](Wait& wait) {
        if (syncs_by_itself(connection)) {
            OpenFiles(connection.get()).complete_sync();
        } else {
            sync_commits(connection, wait);
        }
    });
}

void sync_commits(Connection& connection, Wait& wait) {
    const OpenFiles files(connection.get());
    // Another program may have switched the file to WAL since the connection was opened.
    if (!connection.checker().wal() && connection.pragma("journal_mode") != "wal") {
        sync_without_wal(connection);
    } else if (connection.durability().exclusive) {
        files.rewrite_whole_wal();
        files.sync_wal();
    } else {
        sync_wal_up_to(connection, files.wal_end(), wait);
    }
}

void sync_wal_up_to(Connection& connection, const WalPosition& target, Wait& wait) {
    connection.file().syncs().reach(target, wait, [&](const WalPosition& durable) {
        const OpenFiles files(connection.get());
        Wait for_lock(wait.end(), connection.checker().lock_timeout());
        const auto end = files.rewrite_wal(durable, for_lock);
        files.sync_wal();
        return end;
    });
}

void require_atomic_commit(Connection& connection) {
    if (connection.checker().written.attached.empty()) {
        return;
    }
    const auto schemas = written_files(connection);
    const auto is_apart = [&](const auto& schema) { return commits_apart(connection, schema); };
    if (schemas.size() > 1 && std::ranges::any_of(schemas, is_apart)) {
        throw UsageError("atomicity is required, but the attached database " + quote(schemas[0]) +
                         " would commit apart from " + quote(schemas.back()) +
                         "; SQLite commits files together only if none is in WAL mode, and "
                         "`synchronous` is not off");
    }
}

}  // namespace jtx::detail::sqlite
