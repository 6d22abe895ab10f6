#include "transaction/session.hpp"

#include <algorithm>
#include <limits>
#include <utility>

#include "support/text.hpp"

namespace jtx::detail::postgres {
namespace {

/// How long jtx's own commands may take once the deadline has passed. Breaking one off would cost
/// the connection, and the deadline may be only that of an inner request.
constexpr std::chrono::milliseconds command_grace{500};

constexpr std::size_t short_result = 256;

constexpr std::chrono::milliseconds awaited_limit{10};

constexpr std::string_view is_awaited_sql =
    "SELECT EXISTS (SELECT FROM pg_locks"
    " WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid)))";

constexpr const char* reset_session_sql =
    "; RESET ALL; RESET SESSION AUTHORIZATION; RESET ROLE; CLOSE ALL; UNLISTEN *; DISCARD TEMP";

std::string begin_sql(const Context& context) {
    std::string sql = context.read_only() ? "BEGIN READ ONLY" : "BEGIN";
    switch (context.isolation()) {
        case Isolation::resource_default:
            return sql;
        case Isolation::read_uncommitted:
        case Isolation::read_committed:
            return sql + " ISOLATION LEVEL READ COMMITTED";
        case Isolation::repeatable_read:
            return sql + " ISOLATION LEVEL REPEATABLE READ";
        case Isolation::serializable:
            break;
    }
    return sql + " ISOLATION LEVEL SERIALIZABLE";
}

}  // namespace

Session::Session(Server& server, Context& context)
    : server_(server), context_(context), lease_(server, context) {}

Session::~Session() {
    if (effects_.changed_schema) {
        server_.note_schema_change();
    }
    if (effects_.changed_session) {
        connection().close();
    }
}

void Session::begin() {
    if (context_.in_transaction()) {
        open_transaction(begin_sql(context_));
    }
}

/// Sends `sql`, which is a BEGIN or empty, and replaces a connection that died while it was idle.
void Session::open_transaction(const std::string& sql) {
    const auto send_begin = [&] {
        auto waiter = server_.limit(
            &context_, context_.in_transaction() ? context_.deadline() : command_deadline(),
            &connection());
        if (sql.empty()) {
            connection().command(sql, waiter);
        } else {
            connection().begin(sql, waiter);
        }
    };
    try {
        send_begin();
    } catch (const Timeout&) {
        server_.suspect_outage();
        server_.drop_connections();
        throw;
    } catch (const NoAnswer&) {
        throw;
    } catch (const ResourceError&) {
        if (server_.is_silent()) {
            throw;
        }
        reconnect();
        send_begin();
    }
}

/// What has happened to one connection has probably happened to the others.
void Session::reconnect() {
    server_.drop_connections();
    server_.reconnect(connection(), &context_, context_.deadline());
}

/// Runs one exchange with the server, and works out what a failure means for the transaction.
template <class Step>
auto Session::attempt(Step step) {
    try {
        try {
            return step();
        } catch (const Conflict& conflict) {
            if (watcher_) {
                watcher_->explain_conflict(conflict);
            }
            throw;
        } catch (const Timeout&) {
            if (connection().lost()) {
                server_.suspect_outage();
            }
            throw;
        } catch (const ReadOnly& refusal) {
            if (!context_.may_write()) {
                throw;
            }
            server_.drop_connections();
            throw ReadOnly("the server takes no writes: " + std::string(refusal.message()),
                           refusal.cause());
        }
    } catch (...) {
        std::rethrow_exception(note_failure(std::current_exception()));
    }
}

std::exception_ptr Session::note_failure(std::exception_ptr error) {
    watcher_.reset();
    stream_.reset();
    has_side_query_ = false;
    const bool wrapped = wrapper_ != Wrapper::none;
    const bool commit_sent = std::exchange(commit_sent_, false);
    if (connection().status() == PQTRANS_ACTIVE) {
        connection().close();
    }
    const bool lost = connection().lost();
    undo_wrapper();
    if (!context_.in_transaction()) {
        if (commit_sent && lost) {
            return std::make_exception_ptr(OutcomeUnknown(
                "the connection was lost during a statement that may have taken effect", {},
                error));
        }
        if (commit_sent && !wrapped && may_have_committed_a_part()) {
            return std::make_exception_ptr(OutcomeUnknown(
                "the statement failed, but may have committed a part of its work before", {},
                error));
        }
    } else if (connection().status() != PQTRANS_INTRANS) {
        failure_ = error;
        if (connection().status() == PQTRANS_INERROR) {
            context_.abandon_savepoint(error);
        } else {
            context_.abandon(error);
        }
    }
    return error;
}

/// Outside a transaction, a procedure or a DO can commit as it goes.
bool Session::may_have_committed_a_part() {
    if (summary_.statements > 1 || !summary_.calls_procedure || summary_.commits_in_steps) {
        return summary_.statements == 1 && summary_.commits_in_steps;
    }
    try {
        auto waiter = server_.limit(nullptr, after(command_grace));
        return connection().command(
                   "SELECT FROM pg_proc WHERE prokind = 'p' AND prosrc ILIKE '%commit%' LIMIT 1",
                   waiter) != "SELECT 0";
    } catch (const Error&) {
        return true;
    }
}

std::int64_t Session::run(std::string_view sql, std::span<const SqlValue> arguments) {
    start(Form::statement, sql, arguments);
    read_to_end();
    return changed_rows_;
}

void Session::run_script(std::string_view sql) {
    // The server would take the mark for a part of the first word.
    if (sql.starts_with(byte_order_mark)) {
        sql.remove_prefix(byte_order_mark.size());
    }
    start(Form::script, sql, {});
    read_to_end();
}

std::shared_ptr<Stream> Session::open(std::string_view sql, std::span<const SqlValue> arguments) {
    auto stream = std::make_shared<Stream>();
    start(Form::statement, sql, arguments);
    stream_ = stream;
    // Outside a transaction, a write takes effect before its first row is seen. A function may
    // write unseen, so a short result is read to its end, where its commit can still fail.
    const auto rows_ahead = context_.in_transaction() ? 1
                            : summary_.names_a_write  ? std::numeric_limits<std::size_t>::max()
                                                      : short_result;
    while (advance(stream.get()) && stream->rows.size() < rows_ahead) {
    }
    stream->committed = !context_.in_transaction() && context_.may_write() && !watcher_;
    return stream;
}

void Session::fetch(Stream& stream) {
    if (stream.rows.empty() && stream_.lock().get() == &stream) {
        advance(&stream);
    }
}

void Session::start(Form form, std::string_view sql, std::span<const SqlValue> arguments) {
    const auto summary = summarize(sql);
    if (form == Form::statement && summary.statements != 1) {
        throw UsageError(summary.statements == 0
                             ? "the SQL holds no statement"
                             : "the SQL holds several statements; use execute_script for that");
    }
    const bool is_first = !context_.in_transaction() ? !effects_.changed_session : !effects_.ran;
    get_ready_for(summary);
    attempt([&] {
        // While nothing has been applied, a request can move on to the server that is now live.
        try {
            send_statement(form, sql, arguments);
            return;
        } catch (const ReadOnly&) {
            if (!is_first || !context_.may_write() ||
                (commit_sent_ && (summary.calls_procedure || summary.commits_in_steps))) {
                throw;
            }
        } catch (const Dropped&) {
            if (!is_first || commit_sent_) {
                throw;
            }
        }
        watcher_.reset();
        wrapper_ = Wrapper::none;
        commit_sent_ = keeps_backend_ = false;
        reconnect();
        begin();
        for (int level = 0; level < savepoints_; ++level) {
            send("SAVEPOINT jtx");
        }
        send_statement(form, sql, arguments);
    });
}

void Session::get_ready_for(const SqlSummary& summary) {
    // The server would refuse most of these too, but at the cost of the transaction.
    if ((summary.writes || summary.notifies) && !context_.may_write()) {
        throw ReadOnly("a read-only request cannot run a statement that writes");
    }
    if (summary.wants_no_transaction && keeps_backend_) {
        throw UsageError(
            "behind a pooler, this statement cannot follow one that set up the session, such as "
            "SET; run it in a request of its own");
    }
    ready();
    if (!context_.in_transaction()) {
        if (effects_.changed_session && connection().hung_up()) {
            throw ResourceError("the connection was lost, and with it what was SET on it", "08006");
        }
        if (!effects_.changed_session && !connection().healthy()) {
            server_.reconnect(connection(), &context_, context_.deadline());
        }
    }
    summary_ = summary;
    effects_.ran = true;
    effects_.notified |= summary.notifies;
    effects_.changed_schema |= summary.changes_schema;
    effects_.may_have_changed_role |= summary.may_change_role;
}

/// Returns once the first row or the end has arrived.
void Session::send_statement(Form form, std::string_view sql, std::span<const SqlValue> arguments) {
    wrap_statement();
    // A transaction of the statement's own cleans up by itself.
    effects_.changed_session |=
        summary_.changes_session &&
        (context_.in_transaction() || keeps_backend_ || !connection().backend().shared);
    commit_sent_ = !context_.in_transaction() && wrapper_ == Wrapper::none;
    watcher_.emplace(server_, context_, connection());
    if (form == Form::statement) {
        try {
            connection().start(sql, arguments, *watcher_);
        } catch (const UsageError&) {
            commit_sent_ = false;  // Its arguments were refused before it was sent.
            throw;
        }
    } else {
        connection().start_script(std::string(sql), *watcher_);
        connection().peek(*watcher_);
    }
}

void Session::wrap_statement() {
    const bool read_only = !context_.may_write();
    if (context_.in_transaction()) {
        if (read_only && !context_.read_only()) {
            wrapper_ = Wrapper::savepoint;
            send("SAVEPOINT jtx_read_only; SET TRANSACTION READ ONLY");
        }
        return;
    }
    // Once a statement that commits itself is sent, a dead connection leaves its outcome unknown.
    if (!effects_.changed_session && connection().was_idle(Clock::now())) {
        open_transaction("");
    }
    const bool shared = connection().backend().shared;
    if (shared && summary_.sets_up_session && !keeps_backend_) {
        auto waiter = server_.limit(&context_, command_deadline());
        keeps_backend_ = effects_.changed_session = true;
        connection().keep_backend(waiter);
    }
    const bool runs_bare =
        summary_.wants_no_transaction ||
        (summary_.statements == 1 && (summary_.calls_procedure || summary_.commits_in_steps));
    if (keeps_backend_) {
        wrapper_ = Wrapper::chain;
        if (read_only) {
            send("SET TRANSACTION READ ONLY");
        }
    } else if (read_only || (shared && !runs_bare)) {
        auto waiter = server_.limit(&context_, command_deadline());
        connection().begin(read_only ? "BEGIN READ ONLY" : "BEGIN", waiter);
        wrapper_ = Wrapper::transaction;
    }
}

void Session::commit_wrapper() {
    if (wrapper_ == Wrapper::savepoint) {
        // Releasing the savepoint restores the transaction's own mode.
        send("RELEASE jtx_read_only");
    } else if (wrapper_ != Wrapper::none) {
        const bool chains = wrapper_ == Wrapper::chain;
        const bool cleans_up = !chains && summary_.changes_session && connection().backend().shared;
        // A COMMIT that fails would give the backend away with the request's settings.
        if (chains) {
            connection().command("SET CONSTRAINTS ALL IMMEDIATE", watcher_.value());
        }
        commit_sent_ = context_.may_write();
        connection().end_transaction("COMMIT",
                                     chains      ? "; BEGIN"
                                     : cleans_up ? reset_session_sql
                                                 : "",
                                     watcher_.value());
        // The reset has undone the pooler's own settings for this connection too.
        if (cleans_up) {
            connection().close();
        }
    }
    wrapper_ = Wrapper::none;
    commit_sent_ = false;
}

void Session::undo_wrapper() noexcept {
    const auto wrapper = std::exchange(wrapper_, Wrapper::none);
    try {
        if (wrapper == Wrapper::savepoint) {
            send("ROLLBACK TO jtx_read_only; RELEASE jtx_read_only");
        } else if (wrapper != Wrapper::none && connection().status() != PQTRANS_IDLE) {
            send(wrapper == Wrapper::chain ? "ROLLBACK; BEGIN" : "ROLLBACK");
        } else if (wrapper == Wrapper::chain) {
            connection().close();
        }
    } catch (const Error&) {
        connection().close();
    }
}

/// Reads the running statement's next row into `stream`, or drops it. False at the end.
bool Session::advance(Stream* stream) {
    try {
        return attempt([&] {
            if (!connection().next_row(watcher_.value())) {
                end_statement();
                return false;
            }
            if (stream != nullptr) {
                if (stream->types.empty()) {
                    stream->types = connection().column_types();
                }
                stream->rows.push_back(connection().row());
            }
            return true;
        });
    } catch (...) {
        if (stream != nullptr) {
            stream->error = std::current_exception();
        }
        throw;
    }
}

/// Frees the connection. An open query keeps its remaining rows in memory.
void Session::read_to_end() {
    if (has_side_query_) {
        attempt([&] {
            auto waiter = server_.limit(&context_, command_deadline());
            has_side_query_ = false;
            while (connection().next_row(waiter)) {
                awaited_ = connection().row().at(0) == "t";
            }
        });
    }
    const auto stream = stream_.lock();
    while (watcher_ && advance(stream.get())) {
    }
}

/// The same, for a caller who would take the query's error for their own.
void Session::finish_earlier_query() {
    try {
        read_to_end();
    } catch (const ResourceError& error) {
        throw ResourceError("an earlier query failed in rows that were not read yet: " +
                                std::string(error.message()),
                            error.code_name());
    }
}

void Session::end_statement() {
    stream_.reset();
    changed_rows_ = connection().changed_rows();
    effects_.changed_rows |= changed_rows_ > 0;
    const bool has_block = context_.in_transaction() || wrapper_ != Wrapper::none;
    if (connection().status() != (has_block ? PQTRANS_INTRANS : PQTRANS_IDLE)) {
        connection().close();
        throw UsageError("the statement began or ended a transaction behind jtx's back");
    }
    commit_wrapper();
    watcher_.reset();
    if (summary_.changes_schema) {
        server_.note_schema_change();
    }
}

Connection& Session::ready() {
    finish_earlier_query();
    if (failure_) {
        throw RolledBack("PostgreSQL", "an earlier statement failed", failure_);
    }
    return connection();
}

std::string Session::command(const std::string& sql) {
    ready();
    return attempt([&] {
        watcher_.emplace(server_, context_, connection());
        std::string tag(connection().command(sql, *watcher_));
        watcher_.reset();
        return tag;
    });
}

std::string Session::clean_up_sql() const {
    return effects_.changed_session && connection().backend().shared ? reset_session_sql : "";
}

bool Session::holds_awaited_lock() noexcept {
    return send_side_query(is_awaited_sql, awaited_limit) && awaited_;
}

void Session::note_waiting_elsewhere() noexcept {
    send_side_query(waits_elsewhere_sql, {});
}

/// Sends `sql` between the user's statements, unless an earlier such query is still unanswered.
/// An answer that takes longer than `limit` is read later, so a silent server holds nothing up.
/// Returns false if the transaction is in no state for it.
bool Session::send_side_query(std::string_view sql, std::chrono::milliseconds limit) noexcept {
    if (!context_.in_transaction() || !effects_.ran || watcher_) {
        return false;
    }
    try {
        const auto until = after(limit);
        if (has_side_query_ && connection().has_answered(until)) {
            read_to_end();
        }
        if (!has_side_query_) {
            if (connection().status() != PQTRANS_INTRANS) {
                return false;
            }
            attempt([&] {
                auto waiter = server_.limit(nullptr, after(command_grace));
                connection().start_script(std::string(sql), waiter);
            });
            has_side_query_ = true;
            if (connection().has_answered(until)) {
                read_to_end();
            }
        }
        return true;
    } catch (...) {
        return false;  // The transaction is marked with the failure.
    }
}

Deadline Session::command_deadline() const {
    return std::max(context_.deadline(), after(command_grace));
}

void Session::send(const std::string& sql) {
    auto waiter = server_.limit(&context_, command_deadline());
    connection().command(sql, waiter);
}

void Session::set_savepoint() {
    ready();
    attempt([&] { send("SAVEPOINT jtx"); });
    ++savepoints_;
}

void Session::release_savepoint() {
    --savepoints_;
    ready();
    attempt([&] { send("RELEASE jtx"); });
}

void Session::roll_back_to_savepoint() {
    --savepoints_;
    stop_statement();
    attempt([&] { send("ROLLBACK TO jtx; RELEASE jtx"); });
    failure_ = nullptr;
    if (effects_.changed_schema) {
        server_.note_schema_change();
    }
}

void Session::end(const std::string& sql) {
    if (!context_.in_transaction()) {
        // A query whose rows were left unread may be writing, so it runs to its end.
        stream_.reset();
        try {
            finish_earlier_query();
        } catch (const Error& error) {
            context_.report(error);
        }
    }
    if (server_.is_silent() && sql == "ROLLBACK") {
        connection().close();
    }
    stop_statement();
    try {
        if (connection().status() != PQTRANS_IDLE && !connection().lost()) {
            send(sql + clean_up_sql());
        }
    } catch (const Error& error) {
        connection().close();
        // A function can have done what shows no sign before COMMIT, such as sending a
        // notification.
        if (sql == "COMMIT" && context_.in_transaction() && !context_.read_only() && effects_.ran) {
            context_.report(Error(
                "it seemed only to read, and its COMMIT failed: " + std::string(error.message()),
                std::current_exception()));
        }
    }
}

/// Ends the running statement, whose work is about to be undone.
void Session::stop_statement() {
    if (watcher_) {
        watcher_->cancel_soon();
    }
    try {
        read_to_end();
    } catch (const Error&) {
        return;  // Its reader, if it has one, gets the error.
    }
}

}  // namespace jtx::detail::postgres
