#include "connection/connection.hpp"

#include <algorithm>
#include <charconv>
#include <utility>

#include <jtx/postgres.hpp>
#include <jtx/records.hpp>

#include "platform/libpq.hpp"

namespace jtx::detail::postgres {
namespace {

constexpr int oldest_server = 130000;
constexpr Oid first_user_type = 16384;
constexpr std::size_t max_prepared_statements = 256;
/// A statement keeps its parameters' types when another program changes those of its columns.
constexpr std::chrono::seconds prepared_lifetime{5};

/// Its columns are what `learn_backend` reads.
std::string backend_sql() {
    return "SELECT pg_backend_pid(), " + std::string(server_start_sql) +
           ", current_setting('max_prepared_transactions'), "
           "current_setting('transaction_read_only')";
}

/// The backend lacks a prepared statement, which has therefore not run.
class MissingStatement final : public Conflict {
public:
    using Conflict::Conflict;
};

/// A proxy that has lost its server says so in class 08, without the server's source position.
bool is_from_proxy_about_connection(const PGresult* error) {
    return field(error, PG_DIAG_SQLSTATE).starts_with("08") &&
           field(error, PG_DIAG_SOURCE_FILE).empty();
}

}  // namespace

void Connection::open(NativeConnection native, std::chrono::milliseconds lock_timeout,
                      Waiter& waiter) {
    adopt(std::move(native));
    generation_ = findings().generation;
    backend_ = {};
    settings_.clear();
    prepared_.clear();
    first_answer_.reset();
    name_prefix_ = "jtx_" + to_string(Identity::random()) + "_";
    if (PQserverVersion(handle()) < oldest_server) {
        throw ResourceError("the server is older than PostgreSQL 13", "0A000");
    }
    configure(lock_timeout, waiter);
}

void Connection::configure(std::chrono::milliseconds lock_timeout, Waiter& waiter) {
    const auto facts = learn_backend(
        backend_sql() +
            ", current_setting('lock_timeout'), current_setting('extra_float_digits')::integer > 0,"
            " current_setting('standard_conforming_strings')",
        waiter);
    // A pooler makes up the process id that it gives to its client.
    backend_.shared = pid() != PQbackendPID(handle()) || findings().statements_vanish;
    if (backend_.shared) {
        pid_ = 0;
    }

    // A limit from the url, the role or the server stands, unless the program has chosen one.
    if (facts.at(4) == "0" || lock_timeout != Postgres::Options{}.lock_timeout) {
        // To the server, 0 means no limit.
        settings_.push_back("lock_timeout = " +
                            std::to_string(std::max<long long>(lock_timeout.count(), 1)));
    }
    if (facts.at(5) != "t") {
        settings_.emplace_back("extra_float_digits = 3");
    }
    if (facts.at(6) != "on") {
        settings_.emplace_back("standard_conforming_strings = on");
        backend_.overrides_backslashes = true;
    }
    if (!backend_.shared) {
        // The keepalives free the locks of a host that has vanished.
        command(
            "SELECT set_config(name, seconds, false) FROM pg_settings JOIN (VALUES"
            " ('tcp_keepalives_idle', '10'), ('tcp_keepalives_interval', '5'),"
            " ('tcp_keepalives_count', '4')) AS wanted (name, seconds) USING (name)"
            " WHERE source = 'default'" +
                settings_sql("SET"),
            waiter);
    }
}

std::string Connection::settings_sql(std::string_view verb) const {
    std::string sql;
    for (const auto& setting : settings_) {
        sql.append("; ").append(verb).append(" ").append(setting);
    }
    return sql;
}

/// Runs a script that has `backend_sql` in it, and returns that row.
Row Connection::learn_backend(const std::string& sql, Waiter& waiter) {
    Row facts;
    start_script(sql, waiter);
    while (next_row(waiter)) {
        facts = row();
    }
    pid_ = std::stoi(facts.at(0).value());
    backend_.server_start = std::stoll(facts.at(1).value());
    backend_.can_prepare = facts.at(2) != "0";
    backend_.read_only = facts.at(3) == "on";
    // After a failover, the connections to the old primary must go even if it still takes writes.
    if (!backend_.read_only) {
        const auto previous = findings().primary_start.exchange(backend_.server_start);
        if (previous != 0 && previous != backend_.server_start) {
            generation_ = ++findings().generation;
        }
    }
    return facts;
}

void Connection::begin(const std::string& sql, Waiter& waiter) {
    try {
        if (!backend_.shared) {
            // BEGIN is itself a prepared statement, so that a backend without them fails it
            // rather than a later statement, which would cost the transaction.
            send(sql, {}, waiter);
            drain(waiter);
            return;
        }
    } catch (const MissingStatement&) {
        // The backend now counts as shared.
        begin(sql, waiter);
        return;
    }
    // A pooler keeps the backend for the whole script. The query has a transaction of its own,
    // since it would fix the snapshot of the real one too early.
    learn_backend("BEGIN; " + backend_sql() + "; COMMIT; " + sql + settings_sql("SET LOCAL"),
                  waiter);
}

void Connection::keep_backend(Waiter& waiter) {
    learn_backend("BEGIN; " + backend_sql() + settings_sql("SET") + "; COMMIT; BEGIN", waiter);
}

void Connection::run_on_kept_backend(const std::string& sql, Waiter& waiter) {
    // In a script, the two statements would share a transaction.
    flush(send_pipeline(handle(), "COMMIT", sql), waiter);
    const auto leave = [&] {
        if (!lost() && (!receive(waiter) || !leave_pipeline(handle()))) {
            close();
        }
        pid_ = 0;
    };
    try {
        drain(waiter);
        drain(waiter);
    } catch (const Error&) {
        leave();
        throw;
    }
    leave();
}

std::string Connection::end_transaction(const std::string& sql, const std::string& afterwards,
                                        Waiter& waiter) {
    first_tag_.clear();
    try {
        command(sql + afterwards, waiter);
    } catch (const Error&) {
        if (first_tag_.empty()) {
            throw;
        }
        close();
    }
    return first_tag_;
}

void Connection::start(std::string_view sql, std::span<const SqlValue> arguments, Waiter& waiter) {
    const bool in_transaction = status() != PQTRANS_IDLE;
    try {
        send(sql, arguments, waiter);
    } catch (const MissingStatement&) {
        if (in_transaction) {
            throw;
        }
        send(sql, arguments, waiter);
    }
}

void Connection::send(std::string_view sql, std::span<const SqlValue> arguments, Waiter& waiter) {
    const auto& statement = prepare(sql, waiter);
    const Parameters parameters(arguments, statement.parameter_types);
    const int queued =
        statement.name.empty() || !parameters.all_types_are_safe()
            ? PQsendQueryParams(handle(), std::string(sql).c_str(), parameters.count(),
                                parameters.safe_types(), parameters.values(), parameters.lengths(),
                                parameters.formats(), 0)
            : PQsendQueryPrepared(handle(), statement.name.c_str(), parameters.count(),
                                  parameters.values(), parameters.lengths(), parameters.formats(),
                                  0);
    PQsetSingleRowMode(handle());
    flush(queued, waiter);
    peek(waiter);
}

void Connection::peek(Waiter& waiter) {
    first_answer_ = next_row(waiter);
}

void Connection::start_script(const std::string& sql, Waiter& waiter) {
    const int queued = PQsendQuery(handle(), sql.c_str());
    PQsetSingleRowMode(handle());
    flush(queued, waiter);
}

const Connection::Prepared& Connection::prepare(std::string_view sql, Waiter& waiter) {
    const auto version = findings().schema_version.load();
    const auto now = Clock::now();
    const bool fresh = version == prepared_version_ && now < prepared_until_;
    if (const auto found = prepared_.find(sql); found != prepared_.end() && fresh) {
        return found->second;
    }
    if (!fresh || prepared_.size() >= max_prepared_statements) {
        if (!std::exchange(prepared_, {}).empty() && !backend_.shared) {
            command("DEALLOCATE ALL", waiter);
        }
        prepared_version_ = version;
        prepared_until_ = now + prepared_lifetime;
    }

    std::string text(sql);
    Prepared statement;
    if (!backend_.shared) {
        statement.name = name_prefix_ + std::to_string(++prepared_count_);
    }
    statement.parameter_types = describe(statement.name, text, waiter);
    return prepared_.emplace(std::move(text), std::move(statement)).first->second;
}

/// Prepares a statement, and returns the types of its parameters.
std::vector<Oid> Connection::describe(const std::string& name, const std::string& sql,
                                      Waiter& waiter) {
    const bool may_have_parameters = sql.find('$') != std::string::npos;
    if (backend_.shared && !may_have_parameters) {
        return {};
    }
    if (backend_.shared && status() == PQTRANS_IDLE) {
        // Only a transaction keeps one backend for two exchanges.
        command("BEGIN", waiter);
        try {
            auto types = describe(name, sql, waiter);
            command("ROLLBACK", waiter);
            return types;
        } catch (const Error&) {
            if (!lost()) {
                command("ROLLBACK", waiter);
            }
            throw;
        }
    }
    flush(PQsendPrepare(handle(), name.c_str(), sql.c_str(), 0, nullptr), waiter);
    drain(waiter);
    std::vector<Oid> types;
    if (may_have_parameters) {
        flush(PQsendDescribePrepared(handle(), name.c_str()), waiter);
        drain(waiter);
        for (int index = 0; index < PQnparams(result_.get()); ++index) {
            types.push_back(PQparamtype(result_.get(), index));
        }
    }
    // A domain over bytea takes bytes too. As text, their backslashes would be read as escapes.
    for (auto& type : types) {
        if (type >= first_user_type &&
            command("SELECT FROM pg_type WHERE typsend = 'byteasend'::regproc AND oid = " +
                        std::to_string(type),
                    waiter) == "SELECT 1") {
            type = bytea;
        }
    }
    return types;
}

bool Connection::next_row(Waiter& waiter) {
    if (const auto answer = std::exchange(first_answer_, std::nullopt)) {
        return *answer;
    }
    Result error;
    while (auto result = receive(waiter)) {
        switch (PQresultStatus(result.get())) {
            case PGRES_SINGLE_TUPLE:
                result_ = std::move(result);
                return true;
            case PGRES_COMMAND_OK:
            case PGRES_TUPLES_OK:
            case PGRES_EMPTY_QUERY:
                if (first_tag_.empty()) {
                    first_tag_ = PQcmdStatus(result.get());
                }
                result_ = std::move(result);
                break;
            default:
                // Unless the server calls it a plain error, it will not take another command.
                if (field(result.get(), PG_DIAG_SEVERITY_NONLOCALIZED) != "ERROR" ||
                    is_from_proxy_about_connection(result.get())) {
                    throw_lost(result.get());
                }
                error = std::move(result);
        }
    }
    if (backend_.shared && status() == PQTRANS_IDLE) {
        pid_ = 0;
    }
    if (error) {
        throw_error(error.get(), waiter);
    }
    return false;
}

Row Connection::row() const {
    Row columns(static_cast<std::size_t>(PQnfields(result_.get())));
    for (int index = 0; auto& column : columns) {
        if (PQgetisnull(result_.get(), 0, index) == 0) {
            column = PQgetvalue(result_.get(), 0, index);
        }
        ++index;
    }
    return columns;
}

std::vector<Oid> Connection::column_types() const {
    std::vector<Oid> types(static_cast<std::size_t>(PQnfields(result_.get())));
    for (int index = 0; auto& type : types) {
        type = PQftype(result_.get(), index++);
    }
    return types;
}

std::int64_t Connection::changed_rows() const {
    const std::string_view tag = PQcmdStatus(result_.get());
    const auto verb = tag.substr(0, tag.find(' '));
    std::int64_t count = 0;
    if (verb == "INSERT" || verb == "UPDATE" || verb == "DELETE" || verb == "MERGE") {
        std::from_chars(tag.data() + tag.rfind(' ') + 1, tag.data() + tag.size(), count);
    }
    return count;
}

std::vector<Row> Connection::query(std::string_view sql, std::initializer_list<SqlValue> arguments,
                                   Waiter& waiter) {
    start(sql, arguments, waiter);
    std::vector<Row> rows;
    while (next_row(waiter)) {
        rows.push_back(row());
    }
    return rows;
}

std::string_view Connection::command(const std::string& sql, Waiter& waiter) {
    start_script(sql, waiter);
    drain(waiter);
    return PQcmdStatus(result_.get());
}

void Connection::drain(Waiter& waiter) {
    while (next_row(waiter)) {
    }
}

void Connection::throw_error(const PGresult* error, Waiter& waiter) {
    // The server's detail is left out, since it repeats whole rows.
    const auto message = field(error, PG_DIAG_MESSAGE_PRIMARY);
    const auto state = field(error, PG_DIAG_SQLSTATE);
    const auto cause = std::make_exception_ptr(ResourceError(message, state));
    if (state == "26000" && message.find(name_prefix_) != std::string::npos) {
        findings().statements_vanish = backend_.shared = true;
        prepared_.clear();
        throw MissingStatement("the server has dropped jtx's prepared statements", cause);
    }
    const bool stale_result = field(error, PG_DIAG_SOURCE_FUNCTION) == "RevalidateCachedQuery";
    // Classes 22 and 42 are how a statement fails whose parameters have changed their types.
    if (stale_result || state.starts_with("22") || state.starts_with("42")) {
        ++findings().schema_version;
    }
    if (stale_result) {
        throw Conflict("another connection changed the columns that the statement returns", cause);
    }
    if (state == "40001" || state == "40P01" || state == "55P03") {
        throw Conflict(message, cause);
    }
    if (state == "25006") {
        throw ReadOnly(message, cause);
    }
    if (state == "57014") {
        waiter.explain_cancellation();
    }
    std::rethrow_exception(cause);
}

}  // namespace jtx::detail::postgres
