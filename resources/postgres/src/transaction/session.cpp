#include "transaction/session.hpp"

#include <algorithm>
#include <utility>

namespace jtx::detail::postgres {
namespace {

/// How long jtx's own commands may take once the deadline has passed. Breaking one off would cost
/// the connection, and the deadline may be only that of an inner request.
constexpr std::chrono::milliseconds command_grace{500};

/// Makes one statement read-only where the transaction is not, or where there is none.
struct Guard {
    const char* raise;
    const char* lift;
    const char* undo;
};

Guard guard_for(const Context& context) {
    if (context.in_transaction()) {
        // Releasing the savepoint restores the transaction's own mode.
        return {"SAVEPOINT jtx_guard; SET TRANSACTION READ ONLY", "RELEASE jtx_guard",
                "ROLLBACK TO jtx_guard; RELEASE jtx_guard"};
    }
    return {"BEGIN READ ONLY", "COMMIT", "ROLLBACK"};
}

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

Session::Session(Server& server, Context& context) : server_(server), context_(context) {
    lease_.emplace(server_, context_);
    if (context_.in_transaction()) {
        begin();
    }
}

Session::~Session() {
    release_connection();
}

void Session::begin() {
    const auto send_begin = [&] {
        auto waiter = server_.limit(context_.deadline());
        connection().command(begin_sql(context_), waiter);
    };
    try {
        send_begin();
    } catch (const ResourceError&) {
        // A network can drop idle connections without a sign; then it has dropped the others too.
        server_.close_idle_connections();
        lease_.emplace(server_, context_);
        send_begin();
    }
}

void Session::release_connection() noexcept {
    if (effects_.changed_schema) {
        server_.note_schema_change();
    }
    if (lease_ && effects_.changed_session) {
        connection().close();
    }
    lease_.reset();
}

/// Runs one exchange with the server, and takes in what its failure means.
template <class Step>
auto Session::attempt(Step step) {
    try {
        try {
            return step();
        } catch (const Conflict& conflict) {
            if (watch_) {
                watch_->explain_conflict(conflict);
            }
            throw;
        }
    } catch (...) {
        std::rethrow_exception(take_in(std::current_exception()));
    }
}

std::exception_ptr Session::take_in(std::exception_ptr error) {
    watch_.reset();
    stream_.reset();
    const bool guarded = std::exchange(guarded_, false);
    if (connection().status() == PQTRANS_ACTIVE) {
        connection().close();
    }
    if (guarded) {
        try {
            send(guard_for(context_).undo);
        } catch (const Error&) {
            connection().close();
        }
    }
    if (!context_.in_transaction()) {
        if (connection().lost() && !guarded) {
            return std::make_exception_ptr(OutcomeUnknown(
                "the connection was lost during a statement that may have taken effect", {},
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

std::int64_t Session::run(std::string_view sql, std::span<const SqlValue> arguments) {
    start(Form::statement, sql, arguments);
    settle();
    return changed_rows_;
}

void Session::run_script(std::string_view sql) {
    start(Form::script, sql, {});
    settle();
}

std::shared_ptr<Stream> Session::open(std::string_view sql, std::span<const SqlValue> arguments) {
    auto stream = std::make_shared<Stream>();
    start(Form::statement, sql, arguments);
    stream_ = stream;
    advance(stream.get());
    // Outside a transaction, a write takes effect before its first row is seen.
    if (!context_.in_transaction() && summarize(sql).names_a_write) {
        settle();
    }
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
    admit(summary);
    attempt([&] {
        guarded_ = !context_.may_write() && !(context_.in_transaction() && context_.read_only());
        if (guarded_) {
            send(guard_for(context_).raise);
        }
        watch_.emplace(server_, context_, connection().backend());
        if (form == Form::statement) {
            connection().start(sql, arguments, *watch_);
        } else {
            connection().start_script(std::string(sql), *watch_);
        }
    });
}

void Session::admit(const SqlSummary& summary) {
    // The server would refuse most of these too, but at the cost of the transaction.
    if ((summary.writes || summary.notifies) && !context_.may_write()) {
        throw ReadOnly("a read-only request cannot run a statement that writes");
    }
    settle();
    if (!context_.in_transaction() && (!lease_ || connection().hung_up())) {
        if (effects_.changed_session) {
            throw ResourceError("the connection was lost, and with it what was SET on it", "08006");
        }
        release_connection();
        lease_.emplace(server_, context_);
    }
    ready();
    changes_schema_ = summary.changes_schema;
    effects_.ran = true;
    effects_.notified |= summary.notifies;
    effects_.changed_schema |= summary.changes_schema;
    effects_.changed_session |= summary.changes_session;
    effects_.may_have_changed_role |= summary.may_change_role;
}

/// Reads the running statement's next row into `stream`, or drops it. False at the end.
bool Session::advance(Stream* stream) {
    try {
        return attempt([&] {
            if (!connection().next_row(watch_.value())) {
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
void Session::settle() {
    const auto stream = stream_.lock();
    while (watch_ && advance(stream.get())) {
    }
}

void Session::end_statement() {
    watch_.reset();
    stream_.reset();
    changed_rows_ = connection().changed_rows();
    effects_.changed_rows |= changed_rows_ > 0;
    if (changes_schema_) {
        server_.note_schema_change();
    }
    if (guarded_) {
        send(guard_for(context_).lift);
        guarded_ = false;
    }
    if (connection().status() != (context_.in_transaction() ? PQTRANS_INTRANS : PQTRANS_IDLE)) {
        connection().close();
        throw UsageError("the statement began or ended a transaction behind jtx's back");
    }
}

Connection& Session::ready() {
    settle();
    if (failure_) {
        throw RolledBack("PostgreSQL", "an earlier statement failed", failure_);
    }
    return connection();
}

void Session::command(const std::string& sql) {
    ready();
    attempt([&] {
        watch_.emplace(server_, context_, connection().backend());
        connection().command(sql, *watch_);
        watch_.reset();
    });
}

void Session::send(const std::string& sql) {
    auto waiter = server_.limit(std::max(context_.deadline(), Clock::now() + command_grace));
    connection().command(sql, waiter);
}

void Session::set_savepoint() {
    ready();
    attempt([&] { send("SAVEPOINT jtx"); });
}

void Session::release_savepoint() {
    ready();
    attempt([&] { send("RELEASE jtx"); });
}

void Session::roll_back_to_savepoint() {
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
        settle();
        return;
    }
    stop_statement();
    try {
        if (connection().status() != PQTRANS_IDLE) {
            send(sql);
        }
    } catch (const Error&) {
        connection().close();
    }
}

/// Ends the running statement, whose work is about to be undone.
void Session::stop_statement() {
    if (!watch_) {
        return;
    }
    watch_->hurry();
    try {
        settle();
    } catch (const Error&) {
        return;  // Its reader, if it has one, gets the error.
    }
}

}  // namespace jtx::detail::postgres
