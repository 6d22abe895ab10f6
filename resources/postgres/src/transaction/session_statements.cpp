// The part of Session that runs the user's statements and reads their rows.

#include <limits>
#include <utility>

#include "support/text.hpp"
#include "transaction/session.hpp"

namespace jtx::detail::postgres {
namespace {

constexpr std::size_t short_result = 256;

}  // namespace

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

}  // namespace jtx::detail::postgres
