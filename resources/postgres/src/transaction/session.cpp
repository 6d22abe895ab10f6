#include "transaction/session.hpp"

#include <algorithm>
#include <utility>

namespace jtx::detail::postgres {
namespace {

/// How long jtx's own commands may take once the deadline has passed. Breaking one off would cost
/// the connection, and the deadline may be only that of an inner request.
constexpr std::chrono::milliseconds command_grace{500};

constexpr std::chrono::milliseconds awaited_limit{10};

constexpr std::string_view is_awaited_sql =
    "SELECT EXISTS (SELECT FROM pg_locks"
    " WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid)))";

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
