#include "stored/decisions.hpp"

#include <string_view>

namespace jtx::detail::postgres {
namespace {

constexpr const char* format_version = "1";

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
    connection.command(std::string("BEGIN ISOLATION LEVEL READ COMMITTED; SELECT ") + durably_sql,
                       waiter);
}

std::string qualified(const std::string& schema, const std::string& table) {
    std::string name = "\"";
    for (const char c : schema) {
        name.append(c == '"' ? 2 : 1, c);
    }
    return name + "\"." + table;
}

std::string array_of(std::span<const TransactionId> transactions) {
    std::string list;
    for (const auto& transaction : transactions) {
        list.append(list.empty() ? "" : ",").append(to_string(transaction));
    }
    return "{" + list + "}";
}

}  // namespace

Decisions::Decisions(Server& server)
    : server_(server),
      identity_table_(qualified(server.options().schema, "jtx_identity")),
      decisions_table_(qualified(server.options().schema, "jtx_decisions")) {}

Identity Decisions::identify(Deadline deadline) {
    if (const auto known = remembered()) {
        return known->identity;
    }
    const auto stored = server_.aside(deadline, [&](Connection& connection, Waiter& waiter) {
        if (auto found = read(connection, waiter)) {
            return found;
        }
        try {
            create_tables(connection, waiter);
        } catch (const ResourceError& error) {
            if (connection.lost()) {
                throw;
            }
            throw ResourceError(
                "cannot create jtx's tables (the option `schema` says where they go): " +
                    std::string(error.message()),
                error.code_name());
        }
        return read(connection, waiter);
    });
    if (!stored) {
        throw Conflict("jtx's tables were dropped as they were made");
    }
    remember(stored);
    return stored->identity;
}

std::optional<Identity> Decisions::stored_identity(Deadline deadline) {
    const auto stored = server_.aside(
        deadline, [&](Connection& connection, Waiter& waiter) { return read(connection, waiter); });
    return stored ? std::optional(stored->identity) : std::nullopt;
}

std::vector<Decision> Decisions::list(Deadline deadline) {
    return server_.aside(deadline, [&](Connection& connection, Waiter& waiter) {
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
    const auto text = server_.aside(deadline, [&](Connection& connection, Waiter& waiter) {
        begin_durably(connection, waiter);
        const auto stored = read(connection, waiter);
        if (!stored || stored->identity != decider) {
            throw ResourceError("the database is not the decider " + to_string(decider));
        }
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
            connection.query("DELETE FROM " + decisions_table_ + " WHERE id = $1", {id}, waiter);
        }
        connection.command("COMMIT", waiter);
        return found;
    });
    return text.empty() ? std::nullopt : std::optional(Decision::parse(text));
}

void Decisions::forget(std::span<const TransactionId> transactions, Deadline deadline) {
    server_.aside(deadline, [&](Connection& connection, Waiter& waiter) {
        if (read(connection, waiter)) {
            connection.command(
                "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = off", waiter);
            connection.query(delete_sql("id = ANY ($1)"), {array_of(transactions)}, waiter);
            connection.command("COMMIT", waiter);
        }
    });
}

void Decisions::claim(Connection& connection, const Context& context, const Decision& decision,
                      std::span<const TransactionId> obsolete) {
    const auto known = remembered();
    // Above read committed, deleting would make unrelated transactions conflict.
    const auto sql = "WITH swept AS (" + delete_sql("id = ANY ($5)") + " AND " +
                     read_committed_sql + ") INSERT INTO " + decisions_table_ +
                     " SELECT $2, $3 WHERE " + anchor_sql + " = $4 RETURNING " +
                     read_committed_sql + ", " + durably_sql +
                     ", set_config('idle_in_transaction_session_timeout', $6, true)";
    auto waiter = server_.limit(context.deadline());
    std::vector<Row> claimed;
    try {
        claimed =
            connection.query(sql,
                             {decisions_table_, to_string(decision.transaction),
                              to_string(decision), known ? known->anchor : "", array_of(obsolete),
                              std::int64_t{server_.options().claim_timeout.count()}},
                             waiter);
    } catch (const ResourceError& error) {
        if (error.code_name() != "42P01") {  // No such table.
            throw;
        }
    }
    if (claimed.empty()) {
        remember(std::nullopt);
        throw Conflict("the database, or jtx's table in it, was replaced while the program ran");
    }
    if (claimed[0].at(0) != "t" && !obsolete.empty()) {
        try {
            forget(obsolete, context.deadline());
        } catch (const Error& error) {
            context.report(error);
        }
    }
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
    const auto row = connection
                         .query(
                             "SELECT left(encode(sha256(convert_to(seed || ':' || anchor, "
                             "'UTF8')), 'hex'), 16), anchor FROM " +
                                 identity_table_ + ", " + anchor_sql + " AS anchor",
                             {decisions_table_}, waiter)
                         .at(0);
    return Stored{Identity::parse(row.at(0).value()).value(), row.at(1).value()};
}

void Decisions::create_tables(Connection& connection, Waiter& waiter) const {
    begin_durably(connection, waiter);
    // IF NOT EXISTS alone fails when two connections create at once. The key spells "jtx".
    connection.command(
        "SELECT pg_advisory_xact_lock(6976632, 1);"
        "CREATE TABLE IF NOT EXISTS " +
            identity_table_ +
            " (format integer PRIMARY KEY, seed text NOT NULL);"
            "CREATE TABLE IF NOT EXISTS " +
            decisions_table_ + " (id text PRIMARY KEY, decision text NOT NULL)",
        waiter);
    connection.query("INSERT INTO " + identity_table_ + " VALUES ($1, $2) ON CONFLICT DO NOTHING",
                     {format_version, to_string(Identity::random())}, waiter);
    connection.command("COMMIT", waiter);
}

/// Skips the rows that another transaction is deleting, rather than wait for it.
std::string Decisions::delete_sql(const std::string& condition) const {
    return "DELETE FROM " + decisions_table_ + " WHERE id IN (SELECT id FROM " + decisions_table_ +
           " WHERE " + condition + " FOR UPDATE SKIP LOCKED)";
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
