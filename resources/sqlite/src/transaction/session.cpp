#include "session.hpp"

#include <utility>

#include <sqlite3.h>

#include "commit/commit.hpp"
#include "connection/probes.hpp"
#include "transaction/pragmas.hpp"

namespace jtx::detail::sqlite {

// Outside a transaction, an SQL function that writes behind a query commits by itself.
template <class Read>
void Session::read_alone(Read&& read) {
    auto& held = connection();
    const auto& commits = held.checker().counts().commits_behind_reads;
    const auto before = commits;
    try {
        read();
    } catch (const Error& error) {
        if (commits == before) {
            throw;
        }
        throw PartialCommit(
            "an SQL function wrote before the statement failed: " + std::string(error.message()),
            {}, std::current_exception());
    }
    if (commits != before && shared_.source.options.group_commit) {
        const SqlChecker::Call call(held.checker(), Caller::jtx);
        sync_after_commit([&](Wait& wait) { sync_commits(held, wait); });
    }
}

template <class Run>
void Session::run_checked(const Statement& statement, Run&& run) {
    auto& held = connection();
    if (statement.writes() && !context_.may_write()) {
        throw write_refused();
    }
    if (held.in_transaction()) {
        note_write(statement);
        run();
    } else if (!statement.writes()) {
        read_alone(run);
    } else if (needs_no_transaction(statement.verb())) {
        Wait wait(context_, shared_.source.lock_timeout);
        const auto permit = shared_.source.file->writers().enter(wait);
        const SqlChecker::Call call(held.checker(), Caller::operation, &wait);
        read_queries_ahead();
        held.checker().waiter().in_line(wait, [&] { as_commit(run); });
    } else {
        begin_own();
        try {
            note_write(statement);
            run();
            commit(Decides::no);
        } catch (...) {
            roll_back_own();
            throw;
        }
    }
}

Session::Session(Shared& shared, Context& context)
    : shared_(shared), context_(context), in_transaction_(context.in_transaction()) {
    Wait wait(context, shared.source.lock_timeout);
    const bool writing = in_transaction_ && !context.read_only();
    // In memory a writer keeps readers from starting, so they queue with the writers.
    if (writing || (in_transaction_ && shared.source.file->is_in_memory())) {
        take_gate_and_connection(wait);
    } else {
        lease_.emplace(shared.pool.acquire(wait));
    }
    auto& held = connection();
    try {
        const SqlChecker::Call call(held.checker(), Caller::jtx, &wait);
        enforced_keys_at_begin_ = enforces_foreign_keys(held.get());
        held.checker().lend(context);
        inherit_settings();
        if (writing) {
            held.begin_writing(wait);
        } else if (in_transaction_) {
            held.begin_deferred();
            held.run(Control::take_snapshot);
            permit_.release();
        }
        changes_at_begin_ = sqlite3_total_changes64(held.get());
    } catch (...) {
        give_back();
        throw;
    }
}

// The gate comes first, so that waiting writers take no connections from readers. But a request
// outside a transaction comes to the gate with its connection, so nobody may stay inside the gate
// and wait for one.
void Session::take_gate_and_connection(Wait& wait) {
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

void Session::inherit_settings() {
    for (const auto& pragma : shared_.source.outer_settings.of_this_thread()) {
        const SqlChecker::Call call(connection().checker(), Caller::operation);
        connection().run(pragma);
    }
}

void Session::give_back() noexcept {
    if (lease_) {
        auto& held = **lease_;
        bool reusable = false;
        {
            const SqlChecker::Call call(held.checker(), Caller::jtx);
            end_statements();
            held.roll_back();
            held.enforce_foreign_keys(enforced_keys_at_begin_);
            held.checker().take_back();
            reusable = !held.in_transaction() && !held.checker().reconfigured() &&
                       sqlite3_txn_state(held.get(), nullptr) == SQLITE_TXN_NONE;
        }
        if (!reusable) {
            lease_->discard();
        }
        lease_.reset();
    }
    permit_.release();
}

Connection& Session::connection() {
    if (!lease_) {
        throw UsageError("the database's transaction has ended");
    }
    return **lease_;
}

void Session::require_transaction_alive() {
    if (in_transaction_ && !connection().in_transaction()) {
        throw ResourceError("SQLite has rolled the transaction back", SQLITE_ABORT_ROLLBACK);
    }
}

std::shared_ptr<Statement> Session::prepare(std::string_view sql) {
    auto& held = connection();
    if (auto cached = held.find_cached(sql)) {
        return cached;
    }
    // A pragma acts as soon as it is prepared, so it is looked at first.
    if (verb_of(sql) == Verb::pragma) {
        const auto text = terminated(sql);
        std::string_view rest = text;
        const auto pragma = held.parse_first(rest);
        require_end_of_sql(rest);
        prepare_for(pragma);
    }
    return held.prepare(sql);
}

void Session::prepare_for(const Command& pragma) {
    make_way_for(pragma, connection(), shared_, context_);
}

void Session::run(Statement& statement) {
    auto& held = connection();
    const ResetOnExit reset(statement);
    run_checked(statement, [&] {
        while (held.step(statement)) {
        }
    });
}

std::int64_t Session::execute(std::string_view sql, std::span<const SqlValue> parameters) {
    return as(Caller::operation, [&](Connection& held) -> std::int64_t {
        const auto statement = prepare(sql);
        statement->bind(parameters, Statement::Bytes::borrowed);
        run(*statement);
        // After any other statement, SQLite still reports the count of an earlier one.
        const bool counted = statement->writes() && statement->verb() == Verb::change_rows;
        return counted ? sqlite3_changes64(held.get()) : 0;
    });
}

Session::QueryId Session::open_query(std::string_view sql, std::span<const SqlValue> parameters) {
    return as(Caller::operation, [&](Connection& held) {
        const auto statement = prepare(sql);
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

bool Session::next_row(QueryId query, SqlCursor::Receiver receiver) {
    return as(Caller::operation, [&](Connection& /*held*/) {
        const auto found = queries_.find(query);
        if (found == queries_.end()) {
            throw UsageError("the query was closed when the commit began");
        }
        bool more = false;
        read_alone([&] { more = found->second.next(receiver); });
        if (!more) {
            queries_.erase(found);
        }
        return more;
    });
}

void Session::close_query(QueryId query) {
    as(Caller::operation,
       [&](Connection& /*held*/) { read_alone([&] { queries_.erase(query); }); });
}

SQLite::Database& Session::expose() {
    as(Caller::operation, [&](Connection& held) {
        if (!held.checker().exposed()) {
            pages_written_at_exposure_ = status(held, SQLITE_DBSTATUS_CACHE_WRITE);
            // A native statement commits where no shared sync can follow it.
            if (shared_.source.options.group_commit && !held.in_transaction()) {
                held.pragma("synchronous = FULL");
            }
        }
        held.checker().expose();
    });
    return connection().database();
}

void Session::note_write(const Statement& statement) {
    if (!statement.writes()) {
        return;
    }
    connection().checker().written.add(statement.written());
    wrote_beyond_rows_ = wrote_beyond_rows_ || statement.verb() != Verb::change_rows;
    if (statement.verb() == Verb::define) {
        if (!first_schema_versions_) {
            first_schema_versions_ = schema_versions(connection());
        }
        read_queries_ahead();
    }
}

// Once true it stays so, as it does for SQLite.
bool Session::schema_has_changed() {
    schema_has_changed_ =
        schema_has_changed_ ||
        (first_schema_versions_ && *first_schema_versions_ != schema_versions(connection()));
    return schema_has_changed_;
}

// A running query does not survive a DROP, nor a rollback to a savepoint once the schema has
// changed.
void Session::read_queries_ahead() {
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

void Session::begin_own() {
    auto& held = connection();
    Wait wait(context_, shared_.source.lock_timeout);
    auto permit =
        context_.may_write() ? shared_.source.file->writers().enter(wait) : Gate::Permit();
    // SQLite can neither write on an old snapshot nor wait for the lock while it holds one.
    read_queries_ahead();
    const SqlChecker::Call call(held.checker(), Caller::jtx, &wait);
    permit ? held.begin_writing(wait) : held.begin_deferred();
    permit_ = std::move(permit);
}

void Session::roll_back_own() noexcept {
    (*lease_)->roll_back();
    permit_.release();
}

void Session::commit(Decides decides) {
    auto& held = connection();
    const SqlChecker::Call call(held.checker(), Caller::jtx);
    if (!in_transaction_ && context_.atomicity_required()) {
        require_atomic_commit(held);
    }
    if (shared_.source.options.group_commit && permit_ && held.checker().wal()) {
        commit_as_set(held);
        sync_after_commit([&](Wait& wait) {
            const auto end = OpenFiles(held.get()).wal_end();
            permit_.release();
            sync_wal_up_to(held, end, wait);
        });
    } else if (decides == Decides::yes) {
        commit_durably(held);
    } else {
        commit_as_set(held);
    }
    // A request that is about to end keeps its place until its connection is back in the pool.
    if (!in_transaction_) {
        permit_.release();
    }
}

void Session::await_what_was_read() {
    if (permit_ && shared_.source.file->has_group_commits) {
        Wait wait(context_, std::chrono::milliseconds::max());
        sync_commits(connection(), wait);
    }
}

void Session::end_statements() noexcept {
    queries_.clear();
    reset_native_statements(true);
}

void Session::reset_native_statements(bool readers_too) noexcept {
    auto& held = **lease_;
    if (!held.checker().exposed()) {
        return;
    }
    for (auto* each = sqlite3_next_stmt(held.get(), nullptr); each != nullptr;
         each = sqlite3_next_stmt(held.get(), each)) {
        // One without SQL is an open blob, which only its owner can close.
        if (sqlite3_stmt_busy(each) != 0 && sqlite3_sql(each) != nullptr &&
            (readers_too || sqlite3_stmt_readonly(each) == 0)) {
            sqlite3_reset(each);
        }
    }
}

bool Session::wrote() {
    // A blob that is opened for writing passes no check, but it takes the write lock.
    if (in_transaction_ && !permit_ &&
        sqlite3_txn_state(connection().get(), "main") == SQLITE_TXN_WRITE) {
        throw write_refused();
    }
    return in_transaction_ && permit_ && as(Caller::jtx, [&](Connection& held) {
               if (wrote_beyond_rows_ || held.checker().wrote_unannounced() ||
                   has_begun_journal(held) ||
                   sqlite3_total_changes64(held.get()) != changes_at_begin_) {
                   return true;
               }
               if (!held.checker().exposed()) {
                   return false;
               }
               // Blob I/O runs no statement. It shows only in the pages that it has changed.
               end_statements();
               flush_cache(held);
               return status(held, SQLITE_DBSTATUS_CACHE_WRITE) != pages_written_at_exposure_ ||
                      has_blob_open_for_writing(held);
           });
}

void Session::control_savepoint(Control control) {
    as(Caller::jtx, [&](Connection& held) {
        reset_native_statements(false);
        held.run(control);
    });
}

void Session::set_savepoint() {
    as(Caller::operation, [&](Connection& /*held*/) {
        if (!queries_.empty() && schema_has_changed()) {
            read_queries_ahead();
        }
    });
    control_savepoint(Control::savepoint);
}

void Session::release_savepoint() {
    control_savepoint(Control::release);
}

void Session::roll_back_to_savepoint() {
    try {
        schema_has_changed();  // The rollback would hide it.
        control_savepoint(Control::rollback_to);
        control_savepoint(Control::release);
    } catch (...) {
        context_.abandon(std::current_exception());
        throw;
    }
}

}  // namespace jtx::detail::sqlite
