#include "connection/sql_checker.hpp"

#include <utility>

#include <sqlite3.h>

#include "sql/statement.hpp"

namespace jtx::detail::sqlite {
namespace {

// About 15 microseconds of work.
constexpr int instructions_between_clock_reads = 1000;

bool stores_its_value(std::string_view pragma) {
    return is_one_of(pragma, {"application_id", "user_version"});
}

// The pragmas that take a value, and yet leave the connection as it was.
bool sets_nothing(std::string_view pragma) {
    return stores_its_value(pragma) ||
           is_one_of(pragma,
                     {"foreign_key_check", "foreign_key_list", "incremental_vacuum", "index_info",
                      "index_list", "index_xinfo", "integrity_check", "optimize", "quick_check",
                      "table_info", "table_list", "table_xinfo", "wal_checkpoint"});
}

// Every change of the schema comes with an INSERT or DELETE on its table. A virtual table that is
// only read asks to UPDATE that table, and an R*Tree also prepares the writes to its own three.
bool asks_to_write(int action, std::string_view subject, const char* argument) {
    switch (action) {
        case SQLITE_INSERT:
        case SQLITE_UPDATE:
        case SQLITE_DELETE:
            return !(action == SQLITE_UPDATE && subject.starts_with("sqlite_")) &&
                   !subject.ends_with("_node") && !subject.ends_with("_rowid") &&
                   !subject.ends_with("_parent");
        case SQLITE_ALTER_TABLE:
        case SQLITE_ANALYZE:
        case SQLITE_REINDEX:
            return true;
        case SQLITE_PRAGMA:
            return argument != nullptr && stores_its_value(subject);
        default:
            return false;
    }
}

bool writes_attachment(int action, const char* schema) {
    return (action == SQLITE_INSERT || action == SQLITE_UPDATE || action == SQLITE_DELETE) &&
           schema != nullptr && !is_one_of(schema, {"main", "temp", "vacuum_db"});
}

// VACUUM runs an ATTACH and a BEGIN of its own.
bool vacuuming(sqlite3* connection) {
    for (auto* each = sqlite3_next_stmt(connection, nullptr); each != nullptr;
         each = sqlite3_next_stmt(connection, each)) {
        const char* sql = sqlite3_sql(each);
        if (sqlite3_stmt_busy(each) != 0 && sql != nullptr && verb_of(sql) == Verb::vacuum) {
            return true;
        }
    }
    return false;
}

// A file that is attached, as by VACUUM INTO, takes the main database's VFS unless it names one.
void check_attachment_to_memory(std::string_view name) {
    const bool names_vfs =
        name.starts_with("file:") && (name.find("vfs=") != std::string_view::npos ||
                                      name.find("mode=memory") != std::string_view::npos);
    if (!name.empty() && name != ":memory:" && !names_vfs) {
        throw UsageError("a database in memory would keep the file " + quote(name) +
                         " in memory too; write its name into the SQL as 'file:NAME?vfs=unix'");
    }
}

Guard& self(void* guard) {
    return *static_cast<Guard*>(guard);
}

}  // namespace

ReadOnly write_refused() {
    return ReadOnly("the statement would write, and the request is read-only");
}

Guard::Call::Call(Guard& guard, Caller caller, Wait* wait) noexcept : guard_(guard) {
    sqlite3_mutex_enter(guard.mutex_);
    outer_caller_ = std::exchange(guard.caller_, caller);
    outer_wait_ = std::exchange(guard.wait_, wait != nullptr ? wait : guard.wait_);
    guard.refusal_ = nullptr;
    guard.statement_commits_ = false;
}

Guard::Call::~Call() {
    guard_.caller_ = outer_caller_;
    guard_.wait_ = outer_wait_;
    sqlite3_mutex_leave(guard_.mutex_);
}

Guard::Guard(sqlite3* connection, DatabaseFile& file, std::chrono::milliseconds lock_timeout)
    : connection_(connection),
      mutex_(sqlite3_db_mutex(connection)),
      file_(file),
      lock_timeout_(lock_timeout),
      waiter_(connection, file, lock_timeout) {
    install();
}

Guard::~Guard() {
    sqlite3_busy_handler(connection_, nullptr, nullptr);
    sqlite3_progress_handler(connection_, 0, nullptr, nullptr);
    sqlite3_commit_hook(connection_, nullptr, nullptr);
    sqlite3_rollback_hook(connection_, nullptr, nullptr);
}

// No exception may cross SQLite, so it is kept for whoever sees the call fail.
template <class Check>
bool Guard::passes(Check&& check) noexcept {
    try {
        check();
        return true;
    } catch (...) {
        refusal_ = std::current_exception();
        return false;
    }
}

void Guard::install() noexcept {
    set_authorizer();
    const auto on_busy = [](void* guard, int tries) -> int {
        return self(guard).passes([&] { self(guard).wait_for_lock(tries); });
    };
    const auto on_progress = [](void* guard) -> int {
        return !self(guard).passes([&] { self(guard).check_deadline(); });
    };
    const auto on_commit = [](void* guard) -> int {
        return !self(guard).passes([&] { self(guard).check_commit(); });
    };
    sqlite3_busy_handler(connection_, on_busy, this);
    sqlite3_progress_handler(connection_, instructions_between_clock_reads, on_progress, this);
    sqlite3_commit_hook(connection_, on_commit, this);
    sqlite3_rollback_hook(connection_, [](void* guard) { self(guard).on_rollback(); }, this);
}

void Guard::set_authorizer() noexcept {
    const auto on_prepare = [](void* guard, int action, const char* subject, const char* argument,
                               const char* schema, const char* /*trigger*/) {
        self(guard).writes_attachments_ |= writes_attachment(action, schema);
        const bool allowed = self(guard).passes(
            [&] { self(guard).authorize(action, subject != nullptr ? subject : "?", argument); });
        return allowed ? SQLITE_OK : SQLITE_DENY;
    };
    sqlite3_set_authorizer(connection_, on_prepare, this);
}

void Guard::expect_journal_mode(std::string mode) {
    wal_ = mode == "wal";
    journal_mode_ = std::move(mode);
}

void Guard::lend(Context& context) {
    if (!wal_) {
        file_.add_borrower(connection_, context);
    }
    context_ = &context;
    wrote_natively_ = false;
}

void Guard::take_back() noexcept {
    if (!wal_) {
        file_.remove_borrower(connection_);
    }
    context_ = nullptr;
    if (exposed()) {
        exposure_.reset();
        sqlite3_trace_v2(connection_, 0, nullptr, nullptr);
        install();
    }
}

void Guard::expose() {
    if (!exposed()) {
        exposure_.emplace(connection_);
        const auto on_trace = [](unsigned /*event*/, void* guard, void* statement, void* /*sql*/) {
            self(guard).on_statement(static_cast<sqlite3_stmt*>(statement));
            return 0;
        };
        sqlite3_trace_v2(connection_, SQLITE_TRACE_STMT, on_trace, this);
    } else if (!context_->may_write() && !context_->read_only()) {
        recheck();
    }
}

void Guard::recheck() noexcept {
    if (exposed()) {
        set_authorizer();
    }
}

std::exception_ptr Guard::take_refusal() noexcept {
    return std::exchange(refusal_, nullptr);
}

void Guard::authorize(int action, std::string_view subject, const char* argument) {
    if (action == SQLITE_ATTACH && file_.is_in_memory()) {
        check_attachment_to_memory(subject);
    }
    if (caller_ == Caller::jtx) {
        return;
    }
    if (caller_ == Caller::native) {
        admit_native(asks_to_write(action, subject, argument));
    }
    if ((action == SQLITE_TRANSACTION || action == SQLITE_SAVEPOINT) && !vacuuming(connection_)) {
        throw UsageError(
            "SQL may not begin or end a transaction or savepoint; make a request for that, with "
            "Propagation::nested for a savepoint");
    }
    if ((action == SQLITE_ATTACH || action == SQLITE_DETACH) && !vacuuming(connection_)) {
        reconfigured_ = true;
    }
    if (action == SQLITE_PRAGMA && argument != nullptr) {
        authorize_pragma(subject, argument);
    }
}

void Guard::authorize_pragma(std::string_view name, std::string_view value) {
    if (same_word(name, "journal_mode")) {
        if (!same_word(value, journal_mode_)) {
            throw UsageError("SQL may not change the journal mode; set Options::journal_mode");
        }
    } else if (same_word(name, "foreign_keys") && sqlite3_get_autocommit(connection_) == 0) {
        int enforced = 0;
        sqlite3_db_config(connection_, SQLITE_DBCONFIG_ENABLE_FKEY, -1, &enforced);
        if (is_one_of(value, {"1", "on", "true", "yes"}) != (enforced != 0)) {
            throw UsageError(
                "SQLite ignores PRAGMA foreign_keys in a transaction; set Options::foreign_keys");
        }
    } else if (same_word(name, "defer_foreign_keys")) {
        reconfigured_ |= sqlite3_get_autocommit(connection_) != 0;  // It ends with a transaction.
    } else if (!sets_nothing(name)) {
        reconfigured_ = true;
    }
}

void Guard::admit_native(bool writing) const {
    if (!exposed() || !context_->usable()) {
        throw UsageError("database() was used while its transaction could not be");
    }
    if (writing && !context_->may_write()) {
        throw write_refused();
    }
}

void Guard::check_deadline() const {
    if (caller_ == Caller::jtx || context_ == nullptr || statement_commits_) {
        return;
    }
    const auto deadline = context_->deadline();
    if (deadline != no_deadline && std::chrono::steady_clock::now() >= deadline) {
        throw Timeout("the timeout passed while a statement was running");
    }
}

// Once SQLite has rolled back by itself, each further statement would commit on its own.
void Guard::check_commit() {
    if (caller_ != Caller::jtx && (context_ == nullptr || context_->in_transaction())) {
        throw UsageError("a statement would have committed apart from its transaction");
    }
    if (caller_ != Caller::jtx && !context_->may_write()) {
        throw write_refused();  // Such as that of an SQL function, which no other check sees.
    }
    statement_commits_ = caller_ != Caller::jtx;
}

void Guard::wait_for_lock(int tries) {
    if (wait_ == nullptr && tries == 0) {
        own_wait_ =
            context_ != nullptr ? Wait(*context_, lock_timeout_) : Wait(no_deadline, lock_timeout_);
    }
    Wait& wait = wait_ != nullptr ? *wait_ : own_wait_.value();
    // Outside a transaction, native calls and reads have not queued with this process's writers.
    const bool skipped_gate = wait_ == nullptr && context_ != nullptr &&
                              !context_->in_transaction() && (caller_ == Caller::native || !wal_) &&
                              sqlite3_txn_state(connection_, "main") != SQLITE_TXN_WRITE;
    if (!skipped_gate || tries > 0) {
        waiter_.pause(wait, tries);
    }
    if (skipped_gate) {
        file_.writers().enter(wait).release();
    }
}

// The authorizer does not see a statement that was prepared while it was still allowed. All that
// can stop it now is an interrupt, which for a write costs the transaction.
void Guard::on_statement(sqlite3_stmt* statement) noexcept {
    if (caller_ != Caller::native) {
        return;
    }
    refusal_ = nullptr;
    statement_commits_ = false;
    if (!writes(statement)) {
        return;
    }
    if (passes([&] { admit_native(true); })) {
        wrote_natively_ = true;
    } else {
        sqlite3_interrupt(connection_);
    }
}

void Guard::on_rollback() noexcept {
    if (caller_ != Caller::native || context_ == nullptr || !context_->in_transaction()) {
        return;
    }
    if (!refusal_) {
        refusal_ = std::make_exception_ptr(ResourceError(
            "a statement that failed under database() made SQLite roll the transaction back",
            SQLITE_ABORT_ROLLBACK));
    }
    context_->abandon(take_refusal());
}

}  // namespace jtx::detail::sqlite
