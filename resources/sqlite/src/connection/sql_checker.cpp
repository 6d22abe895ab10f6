#include "sql_checker.hpp"

#include <algorithm>
#include <utility>

#include <sqlite3.h>

#include "connection/native_handle.hpp"
#include "support/clock.hpp"

namespace jtx::detail::sqlite {
namespace {

// About 15 microseconds of work.
constexpr int instructions_between_clock_reads = 1000;

SqlChecker& self(void* checker) {
    return *static_cast<SqlChecker*>(checker);
}

}  // namespace

bool enforces_foreign_keys(sqlite3* connection) noexcept {
    int on = 0;
    sqlite3_db_config(connection, SQLITE_DBCONFIG_ENABLE_FKEY, -1, &on);
    return on != 0;
}

ReadOnly write_refused() {
    return ReadOnly("the statement would write, and the request is read-only");
}

SqlChecker::Call::Call(SqlChecker& checker, Caller caller, Wait* wait) noexcept
    : checker_(checker) {
    sqlite3_mutex_enter(checker.mutex_);
    outer_caller_ = std::exchange(checker.caller_, caller);
    outer_wait_ = std::exchange(checker.wait_, wait != nullptr ? wait : checker.wait_);
    checker.refusal_ = nullptr;
    checker.statement_commits_ = false;
}

SqlChecker::Call::~Call() {
    checker_.caller_ = outer_caller_;
    checker_.wait_ = outer_wait_;
    sqlite3_mutex_leave(checker_.mutex_);
}

SqlChecker::SqlChecker(sqlite3* connection, Source& source)
    : connection_(connection),
      mutex_(sqlite3_db_mutex(connection)),
      file_(*source.file),
      outer_settings_(source.outer_settings),
      lock_timeout_(source.lock_timeout),
      waiter_(connection, file_, lock_timeout_) {
    install();
}

SqlChecker::~SqlChecker() {
    sqlite3_busy_handler(connection_, nullptr, nullptr);
    sqlite3_progress_handler(connection_, 0, nullptr, nullptr);
    sqlite3_commit_hook(connection_, nullptr, nullptr);
    sqlite3_rollback_hook(connection_, nullptr, nullptr);
}

// No exception may cross SQLite, so it is kept for whoever sees the call fail.
template <class Check>
bool SqlChecker::passes(Check&& check) noexcept {
    try {
        check();
        return true;
    } catch (...) {
        refusal_ = std::current_exception();
        return false;
    }
}

std::string_view SqlChecker::install() noexcept {
    set_authorizer();
    set_busy_handler();
    set_progress_handler(instructions_between_clock_reads);
    const auto on_commit = [](void* checker) -> int {
        return !self(checker).passes([&] { self(checker).check_commit(); });
    };
    const auto on_rollback = [](void* checker) { self(checker).on_rollback(); };
    const bool had_commit_hook = sqlite3_commit_hook(connection_, on_commit, this) == this;
    const bool had_rollback_hook = sqlite3_rollback_hook(connection_, on_rollback, this) == this;
    return !had_commit_hook ? "commit hook" : !had_rollback_hook ? "rollback hook" : "";
}

void SqlChecker::set_authorizer() noexcept {
    const auto on_prepare = [](void* checker, int action, const char* subject, const char* argument,
                               const char* schema, const char* /*trigger*/) {
        int answer = SQLITE_DENY;
        self(checker).passes([&] {
            answer = self(checker).authorize(
                {action, subject != nullptr ? subject : "?", argument, schema});
        });
        return answer;
    };
    sqlite3_set_authorizer(connection_, on_prepare, this);
}

void SqlChecker::set_busy_handler() noexcept {
    const auto on_busy = [](void* checker, int tries) -> int {
        return self(checker).passes([&] { self(checker).wait_for_lock(tries); });
    };
    sqlite3_busy_handler(connection_, on_busy, this);
    busy_handler_replaced_ = false;
}

void SqlChecker::set_progress_handler(int instructions) noexcept {
    const auto on_progress = [](void* checker) -> int {
        return !self(checker).passes([&] { self(checker).check_progress(); });
    };
    sqlite3_progress_handler(connection_, instructions, on_progress, this);
    watches_blobs_ = instructions == 1;
}

void SqlChecker::set_lock_timeout(int milliseconds) noexcept {
    lock_timeout_ = std::chrono::milliseconds(std::max(milliseconds, 0));
    busy_handler_replaced_ = true;
}

void SqlChecker::take_back_busy_handler() noexcept {
    if (busy_handler_replaced_) {
        set_busy_handler();
    }
}

void SqlChecker::expect_journal_mode(std::string mode) {
    wal_ = mode == "wal";
    journal_mode_ = std::move(mode);
}

void SqlChecker::lend(Context& context) {
    if (!wal_) {
        file_.add_borrower(connection_, context);
    }
    context_ = &context;
    wrote_unannounced_ = false;
}

void SqlChecker::take_back() noexcept {
    in_migration = false;
    if (!wal_) {
        file_.remove_borrower(connection_);
    }
    if (context_ != nullptr) {
        outer_settings_.forget(*std::exchange(context_, nullptr));
    }
    if (exposed()) {
        exposure_.reset();
        sqlite3_trace_v2(connection_, 0, nullptr, nullptr);
        install();
        reconfigured_ = reconfigured_ || has_users_trace;
    }
}

void SqlChecker::expose() {
    if (!exposed()) {
        // The child of a fork() must not run the statements that the user has prepared.
        exposure_.emplace([this] {
            if (sqlite3_mutex_try(mutex_) == SQLITE_OK) {
                refuse_all_statements(connection_);
                sqlite3_mutex_leave(mutex_);
            }
        });
        const auto on_trace = [](unsigned /*event*/, void* checker, void* statement,
                                 void* /*sql*/) {
            self(checker).on_statement(static_cast<sqlite3_stmt*>(statement));
            return 0;
        };
        sqlite3_trace_v2(connection_, SQLITE_TRACE_STMT, on_trace, this);
    } else if (!context_->may_write() && !context_->read_only()) {
        recheck();
    }
    // Opening a blob passes no authorizer, and here neither the commit nor the lock would show it.
    if (!context_->may_write() && context_->in_transaction() && !context_->read_only()) {
        permitted_blob_ = sqlite3_next_stmt(connection_, nullptr);
        set_progress_handler(1);
    }
}

void SqlChecker::recheck() noexcept {
    if (exposed()) {
        set_authorizer();
    }
}

std::exception_ptr SqlChecker::take_refusal() noexcept {
    return std::exchange(refusal_, nullptr);
}

int SqlChecker::authorize(const Action& action) {
    if (action.code == SQLITE_ATTACH && file_.is_in_memory()) {
        check_attachment_to_memory(action.subject);
    }
    const bool controls = action.code == SQLITE_TRANSACTION || action.code == SQLITE_SAVEPOINT;
    std::optional<Command> command;
    if (controls || action.code == SQLITE_PRAGMA) {
        command = {action.schema != nullptr ? action.schema : "", lower_case(action.subject),
                   action.argument != nullptr ? std::optional<std::string>(action.argument)
                                              : std::nullopt};
        if (filter && !filter(*command)) {
            return SQLITE_IGNORE;
        }
    }
    if (caller_ != Caller::jtx) {
        authorize_access(action);
        if (controls) {
            authorize_control(action);
        }
        if ((action.code == SQLITE_ATTACH || action.code == SQLITE_DETACH) &&
            !is_vacuuming(connection_)) {
            reconfigured_ = true;
        }
    }
    if (action.code == SQLITE_PRAGMA) {
        authorize_pragma(*command);
    }
    return SQLITE_OK;
}

void SqlChecker::authorize_access(const Action& action) {
    const bool writing = asks_to_write(connection_, action);
    if (caller_ == Caller::native) {
        admit_native(writing &&
                     (context_ == nullptr || context_->may_write() || !is_vacuuming(connection_)));
    } else if (writing && is_behind_a_read()) {
        wrote_unannounced_ = true;
        if (!context_->may_write()) {
            ++counts_.refused_writes;
            throw write_refused();
        }
    }
    if (writing) {
        // For ALTER TABLE, SQLite passes the schema in place of the table.
        written.add(action.code == SQLITE_ALTER_TABLE ? action.subject
                    : action.schema != nullptr        ? action.schema
                                                      : "main");
    }
}

// Whether SQL that is prepared now comes from a function which a query has called.
bool SqlChecker::is_behind_a_read() const noexcept {
    return running != nullptr && !running->writes() && running->verb() != Verb::explain &&
           running->verb() != Verb::vacuum_into;
}

// VACUUM and rtreecheck() begin transactions of their own. The optimize() of FTS3 and FTS4 sets a
// savepoint, and so may any other function.
void SqlChecker::authorize_control(const Action& action) const {
    const bool allowed =
        action.code == SQLITE_SAVEPOINT
            ? !equal_ignoring_case(action.argument, "jtx") &&
                  (running != nullptr || (action.argument == std::string_view("fts3") &&
                                          is_calling(connection_, "optimize")))
            : !context_->in_transaction() &&
                  (is_vacuuming(connection_) || is_calling(connection_, "rtreecheck"));
    if (!allowed) {
        throw UsageError(
            "SQL may not begin or end a transaction or savepoint; make a request for that, with "
            "Propagation::nested for a savepoint, or run the script with " +
            std::string(in_migration ? "execute_script" : "jtx::migrate"));
    }
}

void SqlChecker::authorize_pragma(const Command& pragma) {
    if (pragma.sets("busy_timeout")) {
        set_lock_timeout(pragma.number());
    } else if (pragma.name == "busy_timeout" && caller_ == Caller::operation) {
        // SQLite answers from its own busy handler, so that one stands in for a moment.
        sqlite3_busy_timeout(connection_, static_cast<int>(capped(lock_timeout_).count()));
        busy_handler_replaced_ = true;
    }
    if (caller_ == Caller::jtx || !pragma.value || sets_nothing(pragma.name)) {
        return;
    }
    const bool in_transaction = sqlite3_get_autocommit(connection_) == 0;
    if (changes_journal_mode(pragma)) {
        throw UsageError(
            "SQL may not change the journal mode; set Options::journal_mode, "
            "or run the script with " +
            std::string(in_migration ? "execute_script" : "jtx::migrate") +
            ", which skips this pragma");
    }
    if (pragma.name == "foreign_keys" && in_transaction) {
        if (!in_migration && pragma.switches_on() != enforces_foreign_keys(connection_)) {
            throw UsageError(
                "SQLite ignores PRAGMA foreign_keys in a transaction; change the schema with "
                "jtx::migrate, which switches foreign keys off and checks them afterwards");
        }
    } else if (pragma.name == "defer_foreign_keys") {
        reconfigured_ = reconfigured_ || !in_transaction;  // It ends with a transaction.
    } else if (pragma.name != "journal_mode") {
        note_setting(pragma);
    } else if (!pragma.is_for_main()) {
        reconfigured_ = true;
    }
}

// An attached file may have any mode in which a transaction can still be rolled back.
bool SqlChecker::changes_journal_mode(const Command& pragma) const {
    return pragma.sets("journal_mode") &&
           (pragma.is_for_main() ? !equal_ignoring_case(*pragma.value, journal_mode_)
                                 : equal_ignoring_case(*pragma.value, "off"));
}

void SqlChecker::note_setting(const Command& pragma) {
    reconfigured_ = true;
    changed_synchronous_ = changed_synchronous_ || pragma.name == "synchronous";
    // No transaction is inside a detached request: those on its thread belong to other tasks.
    if (!context_->in_transaction() && !context_->detached()) {
        outer_settings_.note(*context_, pragma);
    }
}

void SqlChecker::admit_native(bool writing) const {
    if (!exposed() || !context_->usable()) {
        throw UsageError("database() was used while its transaction could not be");
    }
    if (writing && !context_->may_write()) {
        throw write_refused();
    }
}

void SqlChecker::check_progress() {
    ++counts_.progress_calls;
    if (caller_ == Caller::jtx || context_ == nullptr || statement_commits_) {
        return;
    }
    if (watches_blobs_) {
        // SQLite lists its newest statement first.
        auto* newest = sqlite3_next_stmt(connection_, nullptr);
        if (context_->may_write()) {
            set_progress_handler(instructions_between_clock_reads);
        } else if (newest != permitted_blob_ && is_blob_open_for_writing(newest)) {
            throw write_refused();
        }
    }
    if (has_passed(context_->deadline())) {
        throw Timeout("the timeout passed while a statement was running");
    }
}

// Once SQLite has rolled back by itself, each further statement would commit on its own.
void SqlChecker::check_commit() {
    if (caller_ != Caller::jtx && (context_ == nullptr || context_->in_transaction())) {
        throw UsageError("a statement would have committed apart from its transaction");
    }
    if (caller_ != Caller::jtx && !context_->may_write()) {
        ++counts_.refused_writes;
        throw write_refused();  // No other check sees the write of a blob.
    }
    counts_.commits_behind_reads += caller_ == Caller::operation && is_behind_a_read() ? 1U : 0U;
    statement_commits_ = caller_ != Caller::jtx;
}

void SqlChecker::wait_for_lock(int tries) {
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
void SqlChecker::on_statement(sqlite3_stmt* statement) noexcept {
    if (caller_ != Caller::native) {
        return;
    }
    refusal_ = nullptr;
    statement_commits_ = false;
    // What VACUUM INTO runs writes only to the copy.
    if (!writes(statement) ||
        (exposed() && !context_->may_write() && verb_of(sqlite3_sql(statement)) != Verb::vacuum &&
         is_vacuuming(connection_))) {
        return;
    }
    if (passes([&] { admit_native(true); })) {
        wrote_unannounced_ = true;
    } else {
        sqlite3_interrupt(connection_);
    }
}

void SqlChecker::on_rollback() noexcept {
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
