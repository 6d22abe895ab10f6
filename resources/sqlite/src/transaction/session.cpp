#include "transaction/session.hpp"

#include <utility>

#include <sqlite3.h>

#include "connection/probes.hpp"

namespace jtx::detail::sqlite {
namespace {

void run_to_end(Connection& connection, Statement& statement) {
    while (connection.step(statement)) {
    }
}

// The guard looks at the clock only in a statement that is long.
void run_in_script(Connection& connection, Statement& statement, Deadline deadline) {
    if (deadline != no_deadline && std::chrono::steady_clock::now() >= deadline) {
        throw Timeout("the timeout passed while a script was running");
    }
    const ResetOnExit reset(statement);
    statement.bind({}, Statement::Bytes::borrowed);
    run_to_end(connection, statement);
}

}  // namespace

// Many errors can make SQLite roll back by itself, and their codes do not tell whether it has.
template <class Body>
auto SqliteBranch::as(Caller caller, Body&& body) {
    auto& held = connection();
    const Guard::Call call(held.guard(), caller);
    try {
        if (in_transaction_ && !held.in_transaction()) {
            throw ResourceError("SQLite has rolled the transaction back", SQLITE_ABORT_ROLLBACK);
        }
        return body(held);
    } catch (...) {
        if (in_transaction_ && !held.in_transaction()) {
            context_.abandon(std::current_exception());
        }
        throw;
    }
}

// Outside a transaction each write takes the lock for itself.
template <class Write>
void SqliteBranch::write_alone(Write&& write) {
    auto& held = connection();
    Wait wait(context_, shared_.source.options.lock_timeout);
    const auto permit = shared_.source.file->writers().enter(wait);
    const Guard::Call call(held.guard(), Caller::operation, &wait);
    // SQLite can neither write on an old snapshot nor wait for the lock while it holds one.
    read_queries_ahead();
    write(wait);
}

template <class Run>
void SqliteBranch::run_checked(const Statement& statement, Run&& run) {
    if (statement.writes()) {
        note_write(statement);
    }
    if (in_transaction_ || !statement.writes()) {
        run();
        return;
    }
    write_alone(
        [&](Wait& wait) { connection().guard().waiter().in_turn(wait, [&] { as_commit(run); }); });
}

// The gate and the connection go back at once, also after a failure: asking needs the gate.
template <class End>
void SqliteBranch::end_with(End&& end) {
    try {
        auto& held = connection();
        const Guard::Call call(held.guard(), Caller::jtx);
        end_statements(Statements::all);
        end(held);
    } catch (...) {
        give_back();
        throw;
    }
    give_back();
}

void SqliteBranch::note_write(const Statement& statement) {
    if (!context_.may_write()) {
        throw write_refused();
    }
    wrote_beyond_rows_ = wrote_beyond_rows_ || statement.verb() != Verb::change_rows;
    if (statement.verb() == Verb::define) {
        if (!first_schema_versions_) {
            first_schema_versions_ = schema_versions(connection());
        }
        read_queries_ahead();
    }
}

// Once true it stays so, as it does for SQLite.
bool SqliteBranch::schema_has_changed() {
    schema_has_changed_ =
        schema_has_changed_ ||
        (first_schema_versions_ && *first_schema_versions_ != schema_versions(connection()));
    return schema_has_changed_;
}

// A running query does not survive a DROP, nor a rollback to a savepoint once the schema has
// changed.
void SqliteBranch::read_queries_ahead() {
    for (auto& [id, query] : queries_) {
        try {
            if (query.running()) {
                query.read_ahead();
            }
        } catch (const ResourceError&) {
            // Otherwise its reader gets the error, after the rows before it.
            if (in_transaction_ && !connection().in_transaction()) {
                throw;
            }
        }
    }
}

SqliteBranch::SqliteBranch(Shared& shared, Context& context)
    : shared_(shared), context_(context), in_transaction_(context.in_transaction()) {
    Wait wait(context, shared.source.options.lock_timeout);
    const bool writing = in_transaction_ && !context.read_only();
    // In memory a writer keeps readers from starting, so they queue with the writers.
    if (writing || (in_transaction_ && shared.source.file->is_in_memory())) {
        take_gate_and_connection(wait);
    } else {
        lease_.emplace(shared.pool.acquire(wait));
    }
    auto& held = connection();
    try {
        const Guard::Call call(held.guard(), Caller::jtx, &wait);
        held.guard().lend(context);
        if (writing) {
            held.begin_writing(wait);
        } else if (in_transaction_) {
            held.run(Control::begin_reading);
            held.run(Control::take_snapshot);
            permit_.release();
        }
        changes_at_begin_ = sqlite3_total_changes64(held.get());
    } catch (...) {
        give_back();
        throw;
    }
}

SqliteBranch::~SqliteBranch() {
    give_back();
}

// The gate comes first, so that waiting writers take no connections from readers. But a stretch
// without a transaction comes to the gate with its connection, so nobody may stay inside the gate
// and wait for one.
void SqliteBranch::take_gate_and_connection(Wait& wait) {
    auto& gate = shared_.source.file->writers();
    permit_ = gate.enter(wait);
    try {
        Wait not_at_all(context_, {});
        lease_.emplace(shared_.pool.acquire(not_at_all));
    } catch (const Conflict&) {
        permit_.release();
        auto lease = shared_.pool.acquire(wait);
        permit_ = gate.enter(wait);
        lease_.emplace(std::move(lease));
    }
}

void SqliteBranch::give_back() noexcept {
    if (lease_) {
        auto& held = **lease_;
        bool reusable = false;
        {
            const Guard::Call call(held.guard(), Caller::jtx);
            end_statements(Statements::all);
            if (held.in_transaction()) {
                sqlite3_exec(held.get(), "ROLLBACK", nullptr, nullptr, nullptr);
            }
            held.guard().take_back();
            reusable = !held.in_transaction() && !held.guard().reconfigured() &&
                       sqlite3_txn_state(held.get(), nullptr) == SQLITE_TXN_NONE;
        }
        if (!reusable) {
            lease_->discard();
        }
        lease_.reset();
    }
    permit_.release();
}

Connection& SqliteBranch::connection() {
    if (!lease_) {
        throw UsageError("the database's transaction has ended");
    }
    return **lease_;
}

std::int64_t SqliteBranch::execute(std::string_view sql, std::span<const SqlValue> parameters) {
    return as(Caller::operation, [&](Connection& held) -> std::int64_t {
        const auto statement = held.prepare(sql);
        const ResetOnExit reset(*statement);
        statement->bind(parameters, Statement::Bytes::borrowed);
        run_checked(*statement, [&] { run_to_end(held, *statement); });
        // After any other statement, SQLite still reports the count of an earlier one.
        const bool counted = statement->writes() && statement->verb() == Verb::change_rows;
        return counted ? sqlite3_changes64(held.get()) : 0;
    });
}

void SqliteBranch::execute_script(std::string_view script) {
    const auto text = terminated(script);
    as(Caller::operation, [&](Connection& held) {
        const bool enforced = held.enforces_foreign_keys();
        try {
            run_script(text);
        } catch (...) {
            held.enforce_foreign_keys(enforced);
            throw;
        }
    });
}

// What comes before the first write stays outside a transaction, where every pragma works.
void SqliteBranch::run_script(std::string_view sql) {
    auto& held = connection();
    while (!skip_blanks(sql).empty()) {
        auto statement = held.prepare_first(sql);
        const auto verb = statement->verb();
        if (statement->writes() && verb != Verb::vacuum && verb != Verb::checkpoint) {
            run_script_atomically(std::move(statement), sql);
        } else {
            run_checked(*statement, [&] { run_in_script(held, *statement, context_.deadline()); });
        }
    }
}

// Leaves in `rest` a migration's closing `PRAGMA foreign_keys`, which works only after the commit.
void SqliteBranch::run_script_atomically(std::shared_ptr<Statement> first, std::string_view& rest) {
    auto& held = connection();
    const auto run_all = [&] {
        const Guard::Call call(held.guard(), Caller::operation);
        run_in_script(held, *first, context_.deadline());
        while (!skip_blanks(rest).empty() && (in_transaction_ || !only_sets_foreign_keys(rest))) {
            const auto statement = held.prepare_first(rest);
            if (statement->writes()) {
                note_write(*statement);
            }
            run_in_script(held, *statement, context_.deadline());
        }
    };
    note_write(*first);
    if (in_transaction_) {
        set_savepoint();
        try {
            run_all();
        } catch (...) {
            if (held.in_transaction()) {
                roll_back_to_savepoint();
            }
            throw;
        }
        release_savepoint();
        return;
    }
    write_alone([&](Wait& wait) {
        const Guard::Call call(held.guard(), Caller::jtx);
        held.begin_writing(wait);
        try {
            run_all();
            held.commit();
        } catch (...) {
            if (held.in_transaction()) {
                held.run(Control::rollback);
            }
            throw;
        }
    });
}

SqliteBranch::QueryId SqliteBranch::open_query(std::string_view sql,
                                               std::span<const SqlValue> parameters) {
    return as(Caller::operation, [&](Connection& held) {
        const auto statement = held.prepare(sql);
        Query query(held, statement);
        statement->bind(parameters, Statement::Bytes::copied);
        // A write that is left running would block every commit and savepoint.
        if (statement->writes()) {
            run_checked(*statement, [&] { query.read_ahead(); });
        }
        queries_.emplace(++last_query_, std::move(query));
        return last_query_;
    });
}

bool SqliteBranch::next_row(QueryId query, SqlCursor::Receiver receiver) {
    return as(Caller::operation, [&](Connection& /*held*/) {
        const auto found = queries_.find(query);
        if (found == queries_.end()) {
            throw UsageError("the query was closed when the commit began");
        }
        const bool more = found->second.next(receiver);
        if (!more) {
            queries_.erase(found);
        }
        return more;
    });
}

void SqliteBranch::close_query(QueryId query) {
    as(Caller::operation, [&](Connection& /*held*/) { queries_.erase(query); });
}

std::int64_t SqliteBranch::last_insert_id() {
    return sqlite3_last_insert_rowid(connection().get());
}

SQLite::Database& SqliteBranch::expose() {
    as(Caller::operation, [&](Connection& held) {
        if (!held.guard().exposed()) {
            pages_written_at_exposure_ = status(held, SQLITE_DBSTATUS_CACHE_WRITE);
        }
        held.guard().expose();
    });
    return connection().database();
}

void SqliteBranch::end_statements(Statements which) noexcept {
    auto& held = **lease_;
    if (which == Statements::all) {
        queries_.clear();
    }
    if (!held.guard().exposed()) {
        return;
    }
    for (auto* each = sqlite3_next_stmt(held.get(), nullptr); each != nullptr;
         each = sqlite3_next_stmt(held.get(), each)) {
        // One without SQL is an open blob, which only its owner can close.
        if (sqlite3_stmt_busy(each) != 0 && sqlite3_sql(each) != nullptr &&
            (which == Statements::all || sqlite3_stmt_readonly(each) == 0)) {
            sqlite3_reset(each);
        }
    }
}

bool SqliteBranch::wrote() {
    if (!in_transaction_ || !permit_) {
        return false;
    }
    only_read_ = !as(Caller::jtx, [&](Connection& held) {
        if (wrote_beyond_rows_ || held.guard().wrote_natively() || has_begun_journal(held) ||
            sqlite3_total_changes64(held.get()) != changes_at_begin_) {
            return true;
        }
        if (!held.guard().exposed()) {
            return false;
        }
        // Blob I/O runs no statement. It shows only in the pages that it has changed.
        end_statements(Statements::all);
        flush_cache(held);
        return status(held, SQLITE_DBSTATUS_CACHE_WRITE) != pages_written_at_exposure_ ||
               has_blob_open_for_writing(held);
    });
    return !only_read_;
}

void SqliteBranch::check(NextStep next) {
    only_read_ = only_read_ && next == NextStep::release;
    as(Caller::jtx, [&](Connection& held) {
        end_statements(Statements::all);
        if (held.guard().exposed() && has_blob_open_for_writing(held)) {
            throw UsageError("a blob is still open for writing; close it before the commit");
        }
        if (status(held, SQLITE_DBSTATUS_DEFERRED_FKS) != 0) {
            throw ResourceError("FOREIGN KEY constraint failed", SQLITE_CONSTRAINT_FOREIGNKEY);
        }
        // Most of what can still fail is a full disk, or without WAL a reader that stays.
        if (next == NextStep::commit_in_turn) {
            flush_cache(held);
        }
    });
}

void SqliteBranch::commit() {
    end_with([&](Connection& held) {
        held.commit();
        if (claimed_) {
            held.harden_commit();
        }
    });
}

void SqliteBranch::rollback() {
    if (lease_) {
        // Under WAL a write can escape `wrote`, such as one by an SQL function. It must not be
        // lost, and there an empty commit waits for nobody.
        const bool keeps = only_read_ && context_.status() == Status::committing;
        end_with([&](Connection& held) {
            if (held.in_transaction()) {
                held.run(keeps && held.guard().wal() ? Control::commit : Control::rollback);
            }
        });
    }
}

void SqliteBranch::control_savepoint(Control control) {
    as(Caller::jtx, [&](Connection& held) {
        end_statements(Statements::writing);
        held.run(control);
    });
}

void SqliteBranch::set_savepoint() {
    as(Caller::operation, [&](Connection& /*held*/) {
        if (!queries_.empty() && schema_has_changed()) {
            read_queries_ahead();
        }
    });
    control_savepoint(Control::savepoint);
}

void SqliteBranch::release_savepoint() {
    control_savepoint(Control::release);
}

void SqliteBranch::roll_back_to_savepoint() {
    try {
        schema_has_changed();  // The rollback would hide it.
        control_savepoint(Control::rollback_to);
        control_savepoint(Control::release);
    } catch (...) {
        context_.abandon(std::current_exception());
        throw;
    }
}

void SqliteBranch::claim(const Decision& decision, std::span<const TransactionId> obsolete) {
    as(Caller::jtx, [&](Connection& held) { shared_.decisions.claim(held, decision, obsolete); });
    claimed_ = true;
}

bool SqliteBranch::blocks_asking() const noexcept {
    return static_cast<bool>(permit_);
}

std::optional<Decision> SqliteBranch::read_decision(TransactionId transaction) {
    return as(Caller::jtx,
              [&](Connection& held) { return shared_.decisions.read(held, transaction); });
}

void SqliteBranch::suspend() {
    if (lease_) {
        const Guard::Call call(connection().guard(), Caller::jtx);
        connection().guard().recheck();
    }
}

}  // namespace jtx::detail::sqlite
