#include "transaction/branch.hpp"

#include "stored/prepared.hpp"

namespace jtx::detail::postgres {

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
    // A branch that only read is worth nothing once the server has let go of its locks.
    if (only_read_) {
        connection_for_ending();
        return;
    }
    // Deferred constraints would otherwise fail after another resource has committed, or run on
    // past the deadline, which does not cancel COMMIT and PREPARE.
    const bool resets_role = !context_.alone() && session_.effects().may_have_changed_role;
    if (next == NextStep::commit_in_turn || context_.deadline() != no_deadline || resets_role) {
        session_.command("SET CONSTRAINTS ALL IMMEDIATE");
    }
    // The deferred triggers have run as the user's role. The record and the prepared branch must
    // belong to the connection's own.
    if (resets_role) {
        session_.command("RESET SESSION AUTHORIZATION; RESET ROLE");
    }
}

void Branch::commit() {
    auto& connection = connection_for_ending();
    try {
        end_with(connection, "COMMIT", "COMMIT");
    } catch (const Error& error) {
        if (connection.lost()) {
            throw OutcomeUnknown("COMMIT got no answer: " + std::string(error.message()), {},
                                 std::current_exception());
        }
        throw;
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
    if (!xid_) {
        xid_ = select("SELECT pg_current_xact_id()");
    }
    auto& connection = connection_for_ending();
    gid_ = make_gid(label, xid_.value());
    try {
        end_with(connection, "PREPARE TRANSACTION '" + gid_ + "'", "PREPARE TRANSACTION");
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
    auto waiter = server_.limit(no_deadline);
    return end_prepared(connection, gid_, verdict, waiter)
               ? ended_by(verdict)
               : how_it_ended(connection, xid_.value(), waiter);
}

void Branch::claim(const Decision& decision, std::span<const TransactionId> obsolete) {
    decisions_.claim(session_.ready(), context_, decision, obsolete);
}

std::optional<std::string> Branch::select(std::string_view sql) {
    auto& connection = session_.ready();
    auto waiter = server_.limit(context_.deadline());
    return connection.query(sql, {}, waiter).at(0).at(0);
}

/// A connection that is found dead before the last command is sent leaves no doubt.
Connection& Branch::connection_for_ending() {
    auto& connection = session_.ready();
    if (connection.status() != PQTRANS_INTRANS || connection.hung_up()) {
        connection.close();
        throw ResourceError("the server closed the connection and rolled the transaction back",
                            "08006");
    }
    return connection;
}

void Branch::end_with(Connection& connection, const std::string& sql, std::string_view tag) {
    Watch watch(server_, context_, connection.backend(), Watch::Subject::ending);
    try {
        // For an aborted transaction the server reports success, with the tag ROLLBACK.
        if (connection.command(sql, watch) != tag) {
            throw ResourceError("the server rolled the transaction back", "25P02");
        }
    } catch (const Conflict& conflict) {
        watch.explain_conflict(conflict);
        throw;
    }
}

}  // namespace jtx::detail::postgres
