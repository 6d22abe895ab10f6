#include "stored/decisions.hpp"

#include <algorithm>
#include <string_view>

#include "support/quoted_name.hpp"

namespace jtx::detail::postgres {
namespace {

constexpr const char* format_version = "1";
constexpr std::chrono::seconds early_try_interval{10};
constexpr std::size_t identity_width = 16;
constexpr std::string_view no_such_table = "42P01";

/// What a copy loses and a restart, a rename or a failover keeps. $1 is the table of decisions.
constexpr const char* anchor_sql =
    "concat_ws(':', (SELECT system_identifier FROM pg_control_system()),"
    " (SELECT oid FROM pg_database WHERE datname = current_database()), to_regclass($1)::oid)";

/// Makes the coming commit wait for the disk, and keeps any setting that waits for more.
constexpr const char* durably_sql =
    "set_config('synchronous_commit',"
    " coalesce(nullif(current_setting('synchronous_commit'), 'off'), 'on'), true)";

constexpr const char* read_committed_sql =
    "current_setting('transaction_isolation') = 'read committed'";

void begin_durably(Connection& connection, Waiter& waiter) {
    connection.begin("BEGIN ISOLATION LEVEL READ COMMITTED", waiter);
    connection.command(std::string("SELECT ") + durably_sql, waiter);
}

std::string comma_separated(std::span<const TransactionId> transactions) {
    std::string list;
    for (const auto& transaction : transactions) {
        list.append(list.empty() ? "" : ",").append(to_string(transaction));
    }
    return list;
}

}  // namespace

Decisions::Decisions(Server& server)
    : server_(server),
      identity_table_(quoted_name(server.options().schema) + ".jtx_identity"),
      decisions_table_(quoted_name(server.options().schema) + ".jtx_decisions") {}

Identity Decisions::identify(Deadline deadline) {
    if (const auto known = remembered()) {
        return known->identity;
    }
    const auto stored =
        server_.with_spare(Job::recovery, deadline, [&](Connection& connection, Waiter& waiter) {
            auto found = read(connection, waiter);
            if (!found) {
                create_tables(connection, waiter);
                found = read(connection, waiter);
            }
            if (found) {
                note_in_history(connection, *found, waiter);
            }
            return found;
        });
    if (!stored) {
        throw Conflict("jtx's tables were dropped as they were made");
    }
    remember(stored);
    return stored->identity;
}

void Decisions::identify_early(Deadline deadline) {
    try {
        if (has_passed(next_early_try_)) {
            identify(deadline);
        }
    } catch (const Error&) {
        // The commit, if it needs the identity, tries again and reports why it fails.
        next_early_try_ = after(early_try_interval);
    }
}

std::optional<Identity> Decisions::stored_identity(Deadline deadline) {
    const auto stored = server_.with_spare(
        Job::recovery, deadline,
        [&](Connection& connection, Waiter& waiter) { return read(connection, waiter); });
    return stored ? std::optional(stored->identity) : std::nullopt;
}

std::vector<Identity> Decisions::former_identities(Deadline deadline) {
    auto stored = server_.with_spare(
        Job::recovery, deadline,
        [&](Connection& connection, Waiter& waiter) { return read(connection, waiter); });
    if (!stored) {
        return {};
    }
    std::erase(stored->history, stored->identity);
    return stored->history;
}

Identity Decisions::renew_identity(Deadline deadline) {
    remember(std::nullopt);
    identify(deadline);
    server_.with_spare(Job::recovery, deadline, [&](Connection& connection, Waiter& waiter) {
        begin_durably(connection, waiter);
        // Commits that have confirmed the old identity end first, and later ones see the new one.
        connection.command("LOCK TABLE " + identity_table_, waiter);
        connection.query("UPDATE " + identity_table_ + " SET seed = $1",
                         {to_string(Identity::random())}, waiter);
        connection.command("COMMIT", waiter);
    });
    remember(std::nullopt);
    return identify(deadline);
}

std::vector<Decision> Decisions::list(Deadline deadline) {
    return server_.with_spare(Job::recovery, deadline, [&](Connection& connection, Waiter& waiter) {
        std::vector<Decision> decisions;
        if (read(connection, waiter)) {
            for (const auto& row :
                 connection.query("SELECT decision FROM " + decisions_table_, {}, waiter)) {
                decisions.push_back(Decision::parse(row.at(0).value()));
            }
        }
        return decisions;
    });
}

std::optional<Decision> Decisions::ask(TransactionId transaction, Identity decider,
                                       Deadline deadline) {
    const auto id = to_string(transaction);
    const auto text =
        server_.with_spare(Job::asking, deadline, [&](Connection& connection, Waiter& waiter) {
            begin_durably(connection, waiter);
            const auto stored = read(connection, waiter);
            if (!stored || (stored->identity != decider &&
                            std::ranges::count(stored->history, decider) == 0)) {
                throw ResourceError("the database is not the decider " + to_string(decider));
            }
            // The server ends the wait, so that a claim that is still open does not cost the
            // connection.
            const auto longest = std::min(time_until(deadline), server_.options().lock_timeout);
            connection.command("SET LOCAL lock_timeout = " +
                                   std::to_string(std::max<long long>(longest.count(), 1)),
                               waiter);
            // Inserting under the claim's key waits for the claim to end. Either way it is a write,
            // whose commit makes the answer durable.
            auto found = connection
                             .query("INSERT INTO " + decisions_table_ +
                                        " AS kept VALUES ($1, '') ON CONFLICT (id) DO UPDATE"
                                        " SET decision = kept.decision RETURNING decision",
                                    {id}, waiter)
                             .at(0)
                             .at(0)
                             .value();
            // The empty record need not stay: the claim came before the branch that led here, and
            // nobody claims twice.
            if (found.empty()) {
                connection.query("DELETE FROM " + decisions_table_ + " WHERE id = $1", {id},
                                 waiter);
            }
            connection.command("COMMIT", waiter);
            return found;
        });
    return text.empty() ? std::nullopt : std::optional(Decision::parse(text));
}

void Decisions::forget(std::span<const TransactionId> transactions, Deadline deadline) {
    server_.with_spare(Job::recovery, deadline, [&](Connection& connection, Waiter& waiter) {
        if (read(connection, waiter)) {
            connection.begin("BEGIN ISOLATION LEVEL READ COMMITTED", waiter);
            connection.command("SET LOCAL synchronous_commit = off", waiter);
            connection.query(delete_sql("$1"), {comma_separated(transactions)}, waiter);
            connection.command("COMMIT", waiter);
        }
    });
}

bool Decisions::claim(Connection& connection, const Context& context, const Decision& decision,
                      std::span<const TransactionId> obsolete) {
    const auto known = remembered().value_or(Stored{});
    // Above read committed, deleting would make unrelated transactions conflict.
    const auto sql = "WITH swept AS (" + delete_sql("$6") + " AND " + read_committed_sql +
                     ") INSERT INTO " + decisions_table_ + " SELECT $4, $5 WHERE " +
                     unchanged_sql() + " RETURNING " + read_committed_sql + ", " + durably_sql +
                     ", set_config('idle_in_transaction_session_timeout', $7, true)";
    auto waiter = server_.limit(&context, context.deadline());
    std::vector<Row> claimed;
    try {
        claimed = connection.query(
            sql,
            {decisions_table_, known.anchor, known.seed, to_string(decision.transaction),
             to_string(decision), comma_separated(obsolete),
             std::int64_t{server_.options().claim_timeout.count()}},
            waiter);
    } catch (const ResourceError& error) {
        if (error.code_name() != no_such_table) {
            throw;
        }
    }
    if (claimed.empty()) {
        identity_changed();
    }
    return claimed[0].at(0) == "t";
}

std::string Decisions::confirm_identity(Connection& connection, Waiter& waiter) {
    const auto known = remembered().value_or(Stored{});
    std::vector<Row> rows;
    try {
        rows = connection.query("SELECT pg_current_xact_id() WHERE " + unchanged_sql(),
                                {decisions_table_, known.anchor, known.seed}, waiter);
    } catch (const ResourceError& error) {
        if (error.code_name() != no_such_table) {
            throw;
        }
    }
    if (rows.empty()) {
        identity_changed();
    }
    return rows[0].at(0).value();
}

/// $1 is the table of decisions, $2 the anchor and $3 the seed. A transaction's snapshot may be
/// older than the seed, so that it sees none.
std::string Decisions::unchanged_sql() const {
    return anchor_sql +
           (" = $2 AND NOT EXISTS (SELECT FROM " + identity_table_ + " WHERE seed <> $3)");
}

void Decisions::identity_changed() {
    remember(std::nullopt);
    throw Conflict("the database was replaced, or got a new identity, while the program ran");
}

std::optional<Decisions::Stored> Decisions::read(Connection& connection, Waiter& waiter) const {
    const auto tables =
        connection.query("SELECT to_regclass($1), to_regclass($2), pg_is_in_recovery()",
                         {identity_table_, decisions_table_}, waiter);
    // A standby has its primary's tables, but knows neither its claims nor its prepared branches.
    if (!tables.at(0).at(0) || tables.at(0).at(2) == "t") {
        return std::nullopt;
    }
    const auto formats = connection.query("SELECT format FROM " + identity_table_, {}, waiter);
    for (const auto& format : formats) {
        if (format.at(0) != format_version) {
            throw ResourceError("the table " + identity_table_ + " has format " +
                                format.at(0).value_or("NULL") +
                                ", which takes a newer version of jtx");
        }
    }
    if (formats.empty() || !tables.at(0).at(1)) {
        return std::nullopt;
    }
    // The column `history` may be missing.
    const auto row =
        connection
            .query(
                "SELECT left(encode(sha256(convert_to(seed || ':' || anchor, 'UTF8')), 'hex'), 16),"
                " anchor, seed, to_jsonb(stored) ->> 'history' FROM " +
                    identity_table_ + " AS stored, " + anchor_sql + " AS anchor",
                {decisions_table_}, waiter)
            .at(0);
    Stored stored{
        Identity::parse(row.at(0).value()).value(), row.at(1).value(), row.at(2).value(), {}};
    const auto history = row.at(3).value_or("");
    for (std::size_t start = 0; start < history.size(); start += identity_width + 1) {
        if (const auto identity = Identity::parse(history.substr(start, identity_width))) {
            stored.history.push_back(*identity);
        }
    }
    return stored;
}

void Decisions::create_tables(Connection& connection, Waiter& waiter) const try {
    begin_durably(connection, waiter);
    // Two connections must not create at once. The key spells "jtx".
    connection.command("SELECT pg_advisory_xact_lock(6976632, 1)", waiter);
    // IF NOT EXISTS would need the right to create even where a migration has made the table.
    for (const auto& [table, columns] :
         {std::pair{identity_table_,
                    "format integer PRIMARY KEY, seed text NOT NULL, history text"},
          std::pair{decisions_table_, "id text PRIMARY KEY, decision text NOT NULL"}}) {
        if (!connection.query("SELECT to_regclass($1)", {table}, waiter).at(0).at(0)) {
            connection.command("CREATE TABLE IF NOT EXISTS " + table + " (" + columns + ")",
                               waiter);
        }
    }
    connection.query("INSERT INTO " + identity_table_ + " VALUES ($1, $2) ON CONFLICT DO NOTHING",
                     {format_version, to_string(Identity::random())}, waiter);
    connection.command("COMMIT", waiter);
} catch (const ResourceError& error) {
    if (connection.lost()) {
        throw;
    }
    throw ResourceError("cannot set up jtx's tables (the option `schema` says where they go): " +
                            std::string(error.message()),
                        error.code_name());
}

/// A copy of the tables has another anchor, so only this note tells it the original's identity.
/// Commits do not need it: it is left out where the role may not write it, or the table is busy.
void Decisions::note_in_history(Connection& connection, const Stored& stored,
                                Waiter& waiter) const {
    if (std::ranges::count(stored.history, stored.identity) > 0) {
        return;
    }
    const auto table = connection
                           .query(
                               "SELECT EXISTS (SELECT FROM pg_attribute WHERE attrelid = class.oid "
                               "AND attname = 'history'),"
                               " has_table_privilege(oid, 'UPDATE'), pg_has_role(relowner, 'USAGE')"
                               " FROM pg_class AS class WHERE oid = to_regclass($1)",
                               {identity_table_}, waiter)
                           .at(0);
    const bool has_column = table.at(0) == "t";
    if (table.at(has_column ? 1 : 2) != "t") {
        return;
    }
    try {
        begin_durably(connection, waiter);
        if (!has_column) {
            connection.command("SET LOCAL lock_timeout = 100; ALTER TABLE " + identity_table_ +
                                   " ADD IF NOT EXISTS history text",
                               waiter);
        }
        connection.query("UPDATE " + identity_table_ +
                             " SET history = concat_ws(',', history, $1::text)"
                             " WHERE strpos(coalesce(history, ''), $1) = 0",
                         {to_string(stored.identity)}, waiter);
        connection.command("COMMIT", waiter);
    } catch (const Error&) {
        connection.command("ROLLBACK", waiter);
    }
}

/// Skips the rows that another transaction is deleting, rather than wait for it.
std::string Decisions::delete_sql(const std::string& ids) const {
    return "DELETE FROM " + decisions_table_ + " WHERE id IN (SELECT id FROM " + decisions_table_ +
           " WHERE id = ANY (string_to_array(" + ids + ", ',')) FOR UPDATE SKIP LOCKED)";
}

std::optional<Decisions::Stored> Decisions::remembered() {
    const std::lock_guard lock(mutex_);
    return remembered_;
}

void Decisions::remember(std::optional<Stored> stored) {
    const std::lock_guard lock(mutex_);
    remembered_ = std::move(stored);
}

}  // namespace jtx::detail::postgres
