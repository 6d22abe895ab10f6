#include "connection/connection.hpp"

#include <cerrno>
#include <limits>
#include <system_error>

#include <SQLiteCpp/Exception.h>
#include <fcntl.h>
#include <sqlite3.h>
#include <unistd.h>

namespace jtx::detail::sqlite {
namespace {

constexpr std::size_t own_cache_size = 16;

constexpr std::array<std::string_view, 8> control_sql{
    "BEGIN IMMEDIATE", "BEGIN",          "SELECT 1 FROM sqlite_master LIMIT 0",
    "COMMIT",          "ROLLBACK",       "SAVEPOINT jtx",
    "RELEASE jtx",     "ROLLBACK TO jtx"};

int primary(int result) {
    return result & 0xFF;
}

int open_flags(const Source& source, Connection::Purpose purpose) {
    if (source.file->is_in_memory()) {
        return SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_URI;
    }
    const bool create = source.options.create && purpose == Connection::Purpose::transactions;
    return SQLITE_OPEN_READWRITE | (create ? SQLITE_OPEN_CREATE : 0);
}

// Not for the database itself: closing any descriptor of it drops SQLite's locks.
void sync_if_present(const std::filesystem::path& path) {
    const int file = ::open(path.c_str(), O_RDONLY | O_CLOEXEC);
    const int error = file >= 0 && ::fsync(file) == 0 ? 0 : errno;
    if (file >= 0) {
        ::close(file);
    }
    if (error != 0 && error != ENOENT) {
        throw ResourceError(
            "cannot sync " + quote(path.string()) + ": " + std::generic_category().message(error),
            SQLITE_IOERR_FSYNC);
    }
}

// `which` is the file control that yields the database or its WAL.
void sync_open_file(sqlite3* connection, int which) {
    sqlite3_file* file = nullptr;
    int result = sqlite3_file_control(connection, "main", which, static_cast<void*>(&file));
    if (result == SQLITE_OK) {
        result = file->pMethods->xSync(file, SQLITE_SYNC_FULL);
    }
    if (result != SQLITE_OK) {
        throw ResourceError(std::string("cannot sync: ") + sqlite3_errstr(result), result);
    }
}

}  // namespace

bool may_have_committed(int result) noexcept {
    const int kind = primary(result);
    return kind == SQLITE_IOERR || kind == SQLITE_NOMEM || kind == SQLITE_CANTOPEN ||
           kind == SQLITE_PROTOCOL;
}

Connection::Connection(Source& source, Purpose purpose, Wait& wait)
    : file_(*source.file),
      handle_(file_.name(), open_flags(source, purpose), source.spares),
      guard_(get(), file_, source.options.lock_timeout),
      users_statements_(source.options.statement_cache_size),
      own_statements_(own_cache_size) {
    const Guard::Call call(guard_, Caller::jtx, &wait);
    if (purpose == Purpose::recovery) {
        return;
    }
    const auto& options = source.options;
    enforce_foreign_keys(options.foreign_keys);
    if (file_.is_in_memory()) {
        // No pragma here: it would have to wait for an open writer.
        auto no_limit = std::numeric_limits<sqlite3_int64>::max();
        sqlite3_file_control(get(), "main", SQLITE_FCNTL_SIZE_LIMIT, &no_limit);
        run_hook(options.on_connect);
        guard_.expect_journal_mode("memory");
        return;
    }
    pragma("synchronous = " + std::to_string(static_cast<int>(options.synchronous)));
    if (options.journal_mode != Sqlite::JournalMode::unchanged &&
        sqlite3_db_readonly(get(), "main") == 0) {
        set_journal_mode(options.journal_mode == Sqlite::JournalMode::wal ? "wal" : "delete", wait);
    }
    run_hook(options.on_connect);
    guard_.expect_journal_mode(pragma("journal_mode"));
    const auto durable = guard_.wal() ? Sqlite::Synchronous::full : Sqlite::Synchronous::extra;
    commits_durably_ = std::stoi(pragma("synchronous")) >= static_cast<int>(durable);
}

// Changing the mode can fail as busy without a call of the busy handler.
void Connection::set_journal_mode(std::string_view mode, Wait& wait) {
    for (int tries = 0;; ++tries) {
        try {
            const auto found = pragma("journal_mode = " + std::string(mode));
            if (found != mode) {
                throw ResourceError(
                    "cannot set the journal mode to " + std::string(mode) + "; it stays " + found,
                    SQLITE_ERROR);
            }
            return;
        } catch (const Conflict&) {
            guard_.waiter().pause(wait, tries);
        } catch (const ResourceError& error) {
            if (primary(error.code()) != SQLITE_READONLY) {
                throw;
            }
            return;  // Its folder is read-only, and it can still be read as it is.
        }
    }
}

void Connection::run_hook(const std::function<void(SQLite::Database&)>& hook) {
    if (!hook) {
        return;
    }
    try {
        hook(database());
    } catch (const SQLite::Exception& error) {
        if (const auto refusal = guard_.take_refusal()) {
            std::rethrow_exception(refusal);
        }
        throw ResourceError(std::string("on_connect failed: ") + error.what(),
                            error.getExtendedErrorCode(), std::current_exception());
    }
    if (in_transaction() || sqlite3_txn_state(get(), nullptr) != SQLITE_TXN_NONE) {
        throw UsageError("on_connect left a transaction or a statement open");
    }
    guard_.install();
}

std::string Connection::pragma(const std::string& text) {
    std::string value;
    for_each_row("PRAGMA " + text, {}, [&](auto row) { value = column_as_text(row[0], 0); });
    return value;
}

bool Connection::enforces_foreign_keys() const noexcept {
    int on = 0;
    sqlite3_db_config(get(), SQLITE_DBCONFIG_ENABLE_FKEY, -1, &on);
    return on != 0;
}

void Connection::enforce_foreign_keys(bool on) noexcept {
    sqlite3_db_config(get(), SQLITE_DBCONFIG_ENABLE_FKEY, on ? 1 : 0, nullptr);
}

bool Connection::in_transaction() const noexcept {
    return sqlite3_get_autocommit(get()) == 0;
}

std::shared_ptr<Statement> Connection::prepare(std::string_view sql) {
    if (auto cached = users_statements_.find(sql)) {
        return cached;
    }
    const auto text = terminated(sql);
    std::string_view rest = text;
    auto statement = prepare_first(rest);
    if (!skip_blanks(rest).empty()) {
        throw UsageError("the SQL goes on after its first statement; use execute_script");
    }
    // A pragma acts when it is prepared.
    if (!is_pragma(statement->verb())) {
        users_statements_.keep(sql, statement);
    }
    return statement;
}

std::shared_ptr<Statement> Connection::prepare_own(std::string_view sql) {
    auto statement = own_statements_.find(sql);
    if (!statement) {
        const std::string text(sql);
        std::string_view rest = text;
        statement = prepare_first(rest);
        if (!sql.starts_with("PRAGMA")) {
            own_statements_.keep(sql, statement);
        }
    }
    return statement;
}

std::shared_ptr<Statement> Connection::prepare_first(std::string_view& sql) {
    sql = skip_blanks(sql);
    sqlite3_stmt* handle = nullptr;
    const char* rest = nullptr;
    if (!sql.empty()) {
        // NOLINTNEXTLINE(bugprone-suspicious-stringview-data-usage): a NUL follows it.
        const int result = sqlite3_prepare_v2(get(), sql.data(), -1, &handle, &rest);
        if (result != SQLITE_OK) {
            fail(result);
        }
    }
    if (handle == nullptr) {
        throw UsageError("the SQL holds no statement");
    }
    sql.remove_prefix(static_cast<std::size_t>(rest - sql.data()));
    return std::make_shared<Statement>(handle);
}

bool Connection::step(Statement& statement) {
    const int result = sqlite3_step(statement.get());
    if (result != SQLITE_ROW && result != SQLITE_DONE) {
        fail(result);
    }
    return result == SQLITE_ROW;
}

void Connection::run(std::string_view sql, std::initializer_list<SqlValue> values) {
    for_each_row(sql, values, [](auto /*row*/) {});
}

void Connection::run(Control control) {
    const auto index = static_cast<std::size_t>(control);
    auto& statement = controls_[index];
    if (!statement) {
        auto sql = control_sql[index];
        statement = prepare_first(sql);
    }
    const ResetOnExit reset(*statement);
    step(*statement);
}

void Connection::begin_writing(Wait& wait) {
    guard_.waiter().in_turn(wait, [&] { run(Control::begin_writing); });
}

void Connection::commit() {
    // In WAL mode SQLite commits attached files one by one, the main one first.
    const auto suspect_attachments = [&](const Error& error) {
        if (guard_.writes_attachments()) {
            throw PartialCommit("the commit failed, and some of the attached files may have it: " +
                                    std::string(error.message()),
                                {}, std::current_exception());
        }
    };
    try {
        as_commit([&] { run(Control::commit); });
    } catch (const OutcomeUnknown& error) {
        suspect_attachments(error);
        throw;
    } catch (const ResourceError& error) {
        if (error.code() == SQLITE_FULL) {
            suspect_attachments(error);
        }
        throw;
    }
}

void Connection::sync() {
    if (guard_.wal() || pragma("journal_mode") == "wal") {
        sync_open_file(get(), SQLITE_FCNTL_JOURNAL_POINTER);
        return;
    }
    // Here a commit is the end of the journal: its removal, or its emptying.
    sync_open_file(get(), SQLITE_FCNTL_FILE_POINTER);
    sync_if_present(file_.name() + "-journal");
    sync_if_present(file_.path().parent_path());
}

void Connection::harden_commit() {
    try {
        if (!commits_durably_) {
            sync();
        }
    } catch (const Error& error) {
        throw OutcomeUnknown("the commit may not be durable: " + std::string(error.message()), {},
                             std::current_exception());
    }
}

void Connection::fail(int result) {
    const int kind = primary(result);
    const int extended = sqlite3_extended_errcode(get());
    const bool described = primary(extended) == kind;
    const int code = described ? extended : result;

    const auto refusal = guard_.take_refusal();
    if (refusal && (kind == SQLITE_AUTH || kind == SQLITE_BUSY || kind == SQLITE_INTERRUPT ||
                    code == SQLITE_CONSTRAINT_COMMITHOOK)) {
        std::rethrow_exception(refusal);
    }
    std::string message = described ? sqlite3_errmsg(get()) : sqlite3_errstr(result);
    if (kind == SQLITE_BUSY) {
        throw Conflict(message, std::make_exception_ptr(ResourceError(message, code)));
    }
    if (kind == SQLITE_IOERR || kind == SQLITE_CANTOPEN || kind == SQLITE_NOTADB ||
        kind == SQLITE_CORRUPT || kind == SQLITE_READONLY) {
        message += " in " + quote(file_.name());
    }
    if (const int error = sqlite3_system_errno(get());
        error != 0 && (kind == SQLITE_IOERR || kind == SQLITE_CANTOPEN)) {
        message += ": " + std::generic_category().message(error);
    }
    throw ResourceError(message, code);
}

}  // namespace jtx::detail::sqlite
