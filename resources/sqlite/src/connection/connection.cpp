#include "connection.hpp"

#include <system_error>
#include <utility>

#include <sqlite3.h>

namespace jtx::detail::sqlite {
namespace {

constexpr std::size_t own_cache_size = 16;

constexpr std::array<std::string_view, 8> control_sql{
    "BEGIN IMMEDIATE", "BEGIN",          "SELECT 1 FROM sqlite_master LIMIT 0",
    "COMMIT",          "ROLLBACK",       "SAVEPOINT jtx",
    "RELEASE jtx",     "ROLLBACK TO jtx"};

int open_flags(const Source& source, Connection::Purpose purpose) {
    if (source.file->is_in_memory()) {
        return SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_URI;
    }
    const bool create = source.options.create && purpose == Connection::Purpose::transactions;
    return SQLITE_OPEN_READWRITE | (create ? SQLITE_OPEN_CREATE : 0);
}

}  // namespace

void require_end_of_sql(std::string_view rest) {
    if (!skip_blanks(rest).empty()) {
        throw UsageError("the SQL goes on after its first statement; use execute_script");
    }
}

Connection::Connection(Source& source, Purpose purpose)
    : file_(*source.file),
      purpose_(purpose),
      handle_(file_.name(), open_flags(source, purpose), source.spares),
      checker_(get(), source),
      users_statements_(source.options.statement_cache_size),
      own_statements_(own_cache_size) {}

bool Connection::healthy() const noexcept {
    int moved = 0;
    if (purpose_ == Purpose::recovery) {
        sqlite3_file_control(get(), "main", SQLITE_FCNTL_HAS_MOVED, &moved);
    }
    return moved == 0;
}

std::string Connection::pragma(const std::string& text) {
    std::string value;
    for_each_row("PRAGMA " + text, {}, [&](auto row) { value = column_as_text(row[0], 0); });
    return value;
}

void Connection::enforce_foreign_keys(bool on) noexcept {
    if (on != enforces_foreign_keys(get())) {
        sqlite3_db_config(get(), SQLITE_DBCONFIG_ENABLE_FKEY, on ? 1 : 0, nullptr);
    }
}

bool Connection::in_transaction() const noexcept {
    return sqlite3_get_autocommit(get()) == 0;
}

std::shared_ptr<Statement> Connection::find_cached(std::string_view sql) {
    return users_statements_.find(sql);
}

std::shared_ptr<Statement> Connection::prepare(std::string_view sql) {
    const auto text = terminated(sql);
    std::string_view rest = text;
    auto statement = prepare_first(rest);
    require_end_of_sql(rest);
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
    sqlite3_stmt* prepared = nullptr;
    const char* rest = nullptr;
    auto written = std::exchange(checker_.written, {});
    const int result =
        sql.empty() ? SQLITE_OK : sqlite3_prepare_v2(get(), sql.data(), -1, &prepared, &rest);
    Statement::Handle handle(prepared);
    std::swap(written, checker_.written);
    checker_.take_back_busy_handler();
    if (result != SQLITE_OK) {
        fail(result);
    }
    if (!handle) {
        throw UsageError("the SQL holds no statement");
    }
    sql.remove_prefix(static_cast<std::size_t>(rest - sql.data()));
    return std::make_shared<Statement>(std::move(handle), std::move(written));
}

Command Connection::parse_first(std::string_view& sql) {
    Command parsed;
    checker_.filter = [&](const Command& command) {
        parsed = command;
        return false;
    };
    try {
        prepare_first(sql);
    } catch (...) {
        checker_.filter = nullptr;
        throw;
    }
    checker_.filter = nullptr;
    return parsed;
}

bool Connection::step(Statement& statement) {
    const auto* outer = std::exchange(checker_.running, &statement);
    const auto refused = checker_.counts().refused_writes;
    const int result = sqlite3_step(statement.get());
    checker_.running = outer;
    // An SQL function may have ignored the refusal of its write.
    if (checker_.counts().refused_writes != refused) {
        throw write_refused();
    }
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
    checker_.written = {};
    checker_.waiter().in_line(wait, [&] { run(Control::begin_writing); });
}

void Connection::begin_deferred() {
    checker_.written = {};
    run(Control::begin_deferred);
}

void Connection::roll_back() noexcept {
    const SqlChecker::Call call(checker_, Caller::jtx);
    if (in_transaction()) {
        sqlite3_exec(get(), "ROLLBACK", nullptr, nullptr, nullptr);
    }
}

void Connection::fail(int result) {
    const int kind = primary(result);
    const int extended = sqlite3_extended_errcode(get());
    const bool described = primary(extended) == kind;
    const int code = described ? extended : result;

    const auto refusal = checker_.take_refusal();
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
        message += ": " + std::system_category().message(error);
    }
    throw ResourceError(message, code);
}

}  // namespace jtx::detail::sqlite
