#include "transaction/branch.hpp"

#include "platform/libpq.hpp"
#include "stored/prepared.hpp"

namespace jtx::detail::postgres {

Branch::Branch(Server& server, Decisions& decisions, Context& context)
    : server_(server), decisions_(decisions), context_(context), session_(server, context) {
    // Identifying takes a second backend. At the commit, a pooler may have given all of them to
    // transactions that each wait for one.
    if (session_.connection().backend().shared && context_.may_need_identity()) {
        decisions_.identify_early(context_.deadline());
    }
    session_.begin();
}

bool Branch::is_awaited() noexcept {
    return server_.pool_is_awaited() || (gid_.empty() && session_.holds_awaited_lock());
}

void Branch::note_waiting_elsewhere() noexcept {
    if (gid_.empty()) {
        session_.note_waiting_elsewhere();
    }
}

bool Branch::wrote() {
    only_read_ = !has_written();
    return !only_read_;
}

bool Branch::has_written() {
    const auto& effects = session_.effects();
    if (!effects.ran) {
        return false;
    }
    session_.ready();
    if (context_.read_only()) {
        return false;
    }
    // A notification has no xid until it commits.
    if (context_.alone() || effects.changed_rows || effects.notified) {
        return true;
    }
    xid_ = select("SELECT pg_current_xact_id_if_assigned()");
    return xid_.has_value();
}

void Branch::check(NextStep next) {
    only_read_ = next == NextStep::release;
    // What a branch read may be out of date if the server has dropped its locks.
    if (only_read_) {
        connection_for_ending();
        return;
    }
    // Deferred constraints would otherwise fail after another resource has committed, or run on
    // past the deadline, which does not cancel COMMIT and PREPARE.
    const bool resets_role = !context_.alone() && session_.effects().may_have_changed_role;
    if (next == NextStep::commit_in_turn || context_.deadline() != no_deadline || resets_role) {
        session_.command("SET CONSTRAINTS ALL IMMEDIATE");
    } else if (!context_.alone() && server_.may_defer_constraints()) {
        check_deferred_constraints();
    }
    // The deferred triggers have run as the user's role. The record and the prepared branch must
    // belong to the connection's own.
    if (resets_role) {
        session_.command("RESET SESSION AUTHORIZATION; RESET ROLE");
    }
}

/// They may wait for rows, which must happen before the files and Redis are locked. Most databases
/// have none, and are spared the round trip once that is known.
void Branch::check_deferred_constraints() {
    if (session_.command(
            "SET CONSTRAINTS ALL IMMEDIATE; SELECT FROM pg_trigger WHERE tgdeferrable LIMIT 1") ==
        "SELECT 0") {
        server_.note_nothing_deferrable();
    }
}

void Branch::commit() {
    auto& connection = connection_for_ending();
    try {
        end_with(connection, "COMMIT", "COMMIT", session_.clean_up_sql());
    } catch (const Error& error) {
        if (connection.lost()) {
            throw OutcomeUnknown("COMMIT got no answer: " + std::string(error.message()), {},
                                 std::current_exception());
        }
        throw;
    }
    forget_obsolete();
}

/// This takes a second backend, which a pooler may not have before the commit has freed one.
void Branch::forget_obsolete() {
    try {
        if (!obsolete_.empty()) {
            decisions_.forget(obsolete_, after(std::chrono::seconds(1)));
        }
    } catch (const Error& error) {
        context_.report(error);
    }
}

void Branch::rollback() {
    if (!gid_.empty()) {
        throw ResourceError("PREPARE TRANSACTION got no answer, so the branch may be prepared",
                            "08007");
    }
    // The server keeps serializable what a transaction has read only if that transaction commits.
    // And a function's notification, or a write to a foreign table, leaves no sign before that.
    session_.end(only_read_ && context_.status() == Status::committing ? "COMMIT" : "ROLLBACK");
}

std::optional<std::string> Branch::prepare_obstacle() {
    if (!session_.connection().backend().can_prepare) {
        return "the server's max_prepared_transactions is 0";
    }
    if (session_.effects().notified) {
        return "PostgreSQL cannot prepare a transaction that sends a notification";
    }
    return std::nullopt;
}

Vote Branch::prepare(const PreparedBranch& label) {
    auto waiter = server_.limit(&context_, context_.deadline());
    xid_ = decisions_.confirm_identity(session_.ready(), waiter);
    auto& connection = connection_for_ending();
    gid_ = make_gid(label, xid_.value());
    // An empty transaction keeps a shared backend for `finish`. The pooler could otherwise give
    // all its backends to transactions that wait for this branch's rows.
    const bool keeps_backend = connection.backend().shared && has_pipelines();
    try {
        end_with(connection, "PREPARE TRANSACTION '" + gid_ + "'", "PREPARE TRANSACTION",
                 session_.clean_up_sql() + (keeps_backend ? "; BEGIN" : ""));
    } catch (const Error& error) {
        if (!connection.lost()) {
            gid_.clear();
        }
        const auto* refusal = dynamic_cast<const ResourceError*>(&error);
        if (refusal != nullptr && refusal->code_name() == "53200") {
            throw ResourceError(
                std::string(error.message()) + "; raise the server's max_prepared_transactions",
                refusal->code_name());
        }
        throw;
    }
    return Vote::prepared;
}

BranchEnd Branch::finish(Verdict verdict) {
    auto& connection = session_.connection();
    auto waiter = server_.limit(&context_, no_deadline);
    return end_prepared(connection, gid_, verdict, waiter)
               ? ended_by(verdict)
               : how_it_ended(connection, xid_.value(), waiter);
}

void Branch::claim(const Decision& decision, std::span<const TransactionId> obsolete) {
    try {
        if (!decisions_.claim(session_.ready(), context_, decision, obsolete)) {
            obsolete_.assign(obsolete.begin(), obsolete.end());
        }
    } catch (const ReadOnly&) {
        server_.drop_connections();
        throw;
    }
}

std::optional<std::string> Branch::select(std::string_view sql) {
    auto& connection = session_.ready();
    auto waiter = server_.limit(&context_, context_.deadline());
    return connection.query(sql, {}, waiter).at(0).at(0);
}

/// If the connection is found dead before COMMIT is sent, it is certain that nothing committed.
Connection& Branch::connection_for_ending() {
    auto& connection = session_.ready();
    if (connection.status() != PQTRANS_INTRANS || connection.hung_up()) {
        connection.close();
        throw ResourceError("the server closed the connection and rolled the transaction back",
                            "08006");
    }
    return connection;
}

void Branch::end_with(Connection& connection, const std::string& sql, std::string_view tag,
                      const std::string& afterwards) {
    Watcher watcher(server_, context_, connection, Watcher::Subject::ending);
    try {
        // For an aborted transaction the server reports success, with the tag ROLLBACK.
        if (connection.end_transaction(sql, afterwards, watcher) != tag) {
            throw ResourceError("the server rolled the transaction back", "25P02");
        }
    } catch (const Conflict& conflict) {
        watcher.explain_conflict(conflict);
        throw;
    }
}

}  // namespace jtx::detail::postgres
