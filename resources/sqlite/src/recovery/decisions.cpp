#include "decisions.hpp"

#include <algorithm>
#include <string>

#include <sqlite3.h>

#include "commit/commit.hpp"
#include "setup/open.hpp"

namespace jtx::detail::sqlite {
namespace {

std::optional<Decision> find_record_of(Identity decider, Connection& connection,
                                       TransactionId transaction) {
    const auto stored = read_identities(connection);
    if (stored.current != decider && std::ranges::count(stored.former, decider) == 0) {
        throw ResourceError(
            "the database is not the decider " + to_string(decider) + ": it was replaced",
            SQLITE_ERROR);
    }
    return find_record(connection, transaction);
}

bool is_read_only(Connection& connection) noexcept {
    return sqlite3_db_readonly(connection.get(), "main") == 1;
}

}  // namespace

Identity Decisions::identify(Deadline deadline) {
    const auto known = identity_.load(std::memory_order_relaxed);
    return known != 0 ? Identity{known} : establish_identity(Keep::stored_identity, deadline);
}

Identity Decisions::renew_identity(Deadline deadline) {
    return establish_identity(Keep::none, deadline);
}

Identity Decisions::establish_identity(Keep keep, Deadline deadline) {
    auto wait = wait_until(deadline);
    Gate::Permit permit;
    // This may create the file, and then the settings of the options must come first.
    const auto connection = open_for_transactions(source_, wait);
    wait = wait_until(deadline);  // The lock timeout may have changed.
    const SqlChecker::Call call(connection->checker(), Caller::jtx, &wait);
    if (is_read_only(*connection)) {
        throw ReadOnly("the database " + quote(source_.file->name()) + " cannot be written");
    }
    const auto find = [&] {
        return keep == Keep::none ? std::nullopt : read_identities(*connection).current;
    };
    connection->begin_deferred();
    auto identity = find();
    connection->run(Control::rollback);
    if (!identity) {
        permit = source_.file->writers().enter(wait);
        connection->begin_writing(wait);
        identity = find();
    }
    try {
        if (identity) {
            // It may be another process's, and not yet synced.
            sync_commits(*connection, wait);
        } else {
            identity = store_new_identity(*connection);
            commit_durably(*connection);
        }
    } catch (const OutcomeUnknown& error) {
        // Only the identity is in doubt, not the work of the transaction that needs it.
        throw ResourceError("cannot store the database's identity: " + std::string(error.message()),
                            SQLITE_IOERR);
    }
    identity_.store(identity->value, std::memory_order_relaxed);
    return *identity;
}

StoredIdentities Decisions::stored_identities(Deadline deadline) {
    if (!exists(*source_.file)) {
        return {};
    }
    auto wait = wait_until(deadline);
    return read_identities(Visit(pool_, wait, Visit::Kind::reading).connection());
}

std::vector<Decision> Decisions::list(Deadline deadline) {
    if (!exists(*source_.file)) {
        return {};
    }
    auto wait = wait_until(deadline);
    const Visit visit(pool_, wait, Visit::Kind::reading);
    return has_tables(visit.connection()) ? read_records(visit.connection())
                                          : std::vector<Decision>();
}

std::optional<Decision> Decisions::ask(TransactionId transaction, Identity decider,
                                       Deadline deadline) {
    if (source_.options.group_commit && source_.file->syncs().has_failed()) {
        throw ResourceError(
            "a sync of the WAL has failed, and no record counts until recovery or "
            "a later commit has written the WAL again",
            SQLITE_IOERR_FSYNC);
    }
    auto wait = wait_until(deadline);
    // A record that is there is final, so in the WAL it needs no write lock.
    {
        const Visit visit(pool_, wait, Visit::Kind::reading);
        auto& reader = visit.connection();
        auto decision = find_record_of(decider, reader, transaction);
        if (decision && (reader.checker().wal() || is_read_only(reader))) {
            reader.run(Control::rollback);
            sync_commits(reader, wait);
            return decision;
        }
    }
    const Visit visit(pool_, wait, Visit::Kind::writing);
    auto& writer = visit.connection();
    auto decision = find_record_of(decider, writer, transaction);
    if (decision && writer.checker().wal()) {
        sync_commits(writer, wait);
        return decision;
    }
    // A writer that died in its commit may have left it in the WAL, unseen until the next
    // reopening; this write takes its place there. Without WAL, it repeats the removal of the
    // journal, whose sync may have failed.
    raise_fence(writer);
    commit_durably(writer);
    return decision;
}

void Decisions::forget(std::span<const TransactionId> transactions, Deadline deadline) {
    if (transactions.empty() || !exists(*source_.file)) {
        return;
    }
    auto wait = wait_until(deadline);
    const Visit visit(pool_, wait, Visit::Kind::writing);
    if (auto& writer = visit.connection(); has_tables(writer)) {
        delete_records(writer, transactions);
        commit_as_set(writer);
    }
}

void Decisions::repair(Deadline deadline) {
    if (!source_.options.group_commit || !source_.file->syncs().has_failed()) {
        return;
    }
    auto wait = wait_until(deadline);
    const Visit visit(pool_, wait, Visit::Kind::reading);
    visit.connection().run(Control::rollback);
    sync_commits(visit.connection(), wait);
}

void Decisions::claim(Connection& writer, const Decision& decision,
                      std::span<const TransactionId> obsolete) {
    // The branches name the identity that is in memory, so the record counts only beside it.
    if (!insert_record(writer, decision, {identity_.load(std::memory_order_relaxed)})) {
        identity_.store(0, std::memory_order_relaxed);
        throw Conflict(
            "the database's identity was renewed, or jtx's tables were dropped, while it was in "
            "use");
    }
    delete_records(writer, obsolete);
}

std::optional<Decision> Decisions::read(Connection& writer, TransactionId transaction, Wait& wait) {
    auto decision = has_tables(writer) ? find_record(writer, transaction) : std::nullopt;
    if (decision) {
        sync_commits(writer, wait);
    }
    return decision;
}

}  // namespace jtx::detail::sqlite
