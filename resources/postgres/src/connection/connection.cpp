#include "connection/connection.hpp"

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>
#include <new>
#include <system_error>
#include <utility>

#include <poll.h>

namespace jtx::detail::postgres {
namespace {

constexpr int oldest_server = 130000;
constexpr std::size_t max_prepared_statements = 256;
/// A statement keeps its parameters' types when another program changes those of its columns.
constexpr std::chrono::seconds prepared_lifetime{5};

std::string field(const PGresult* error, int code) {
    const char* text = PQresultErrorField(error, code);
    return text != nullptr ? text : "";
}

/// libpq's own messages run over several lines, of which the first has the cause.
std::string first_line(std::string_view message) {
    return std::string(message.substr(0, message.find('\n')));
}

}  // namespace

Connection::Connection(const std::string& url, std::chrono::milliseconds lock_timeout,
                       SchemaVersion& schema_version, Waiter& waiter)
    : schema_version_(schema_version) {
    connect(url, waiter);
    configure(lock_timeout, waiter);
}

void Connection::connect(const std::string& url, Waiter& waiter) {
    // The url takes the place of dbname. It overrides what comes before it, and not what follows.
    const std::array<const char*, 7> keys{"fallback_application_name",
                                          "keepalives_idle",
                                          "keepalives_interval",
                                          "keepalives_count",
                                          "dbname",
                                          "client_encoding",
                                          nullptr};
    const std::array<const char*, 7> values{"jtx", "10", "5", "4", url.c_str(), "UTF8", nullptr};
    handle_.reset(PQconnectStartParams(keys.data(), values.data(), 1));
    if (!handle_) {
        throw std::bad_alloc();
    }
    PQsetNoticeProcessor(handle(), [](void* /*unused*/, const char* /*notice*/) {}, nullptr);

    for (auto step = PGRES_POLLING_WRITING; step != PGRES_POLLING_OK;
         step = PQconnectPoll(handle())) {
        if (step == PGRES_POLLING_FAILED || PQstatus(handle()) == CONNECTION_BAD) {
            throw ResourceError(first_line(PQerrorMessage(handle())), "08001");
        }
        await(step == PGRES_POLLING_READING ? POLLIN : POLLOUT, waiter);
    }
    if (PQserverVersion(handle()) < oldest_server) {
        throw ResourceError("the server is older than PostgreSQL 13", "0A000");
    }
    if (PQsetnonblocking(handle(), 1) != 0) {
        lose();
    }
}

void Connection::configure(std::chrono::milliseconds lock_timeout, Waiter& waiter) {
    // To the server, a lock_timeout of 0 means no limit. The keepalives free the locks of a host
    // that has vanished.
    start_script(
        "SET lock_timeout = " + std::to_string(std::max<long long>(lock_timeout.count(), 1)) +
            "; SET standard_conforming_strings = on; SET extra_float_digits = 3;"
            "SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5;"
            "SET tcp_keepalives_count = 4;"
            "SELECT pg_backend_pid(), extract(epoch FROM pg_postmaster_start_time()),"
            "       current_setting('max_prepared_transactions')",
        waiter);
    while (next_row(waiter)) {
        const auto facts = row();
        backend_ = {facts.at(0).value(), facts.at(1).value(), facts.at(2) != "0"};
    }
    // A pooler makes up the process id that it gives to its client.
    backend_.shared = backend_.pid != std::to_string(PQbackendPID(handle()));
}

void Connection::start(std::string_view sql, std::span<const SqlValue> arguments, Waiter& waiter) {
    const auto& statement = prepare(sql, waiter);
    const Parameters parameters(arguments, statement.parameter_types);
    const int queued =
        statement.name.empty()
            ? PQsendQueryParams(handle(), std::string(sql).c_str(), parameters.count(),
                                statement.parameter_types.data(), parameters.values(),
                                parameters.lengths(), parameters.formats(), 0)
            : PQsendQueryPrepared(handle(), statement.name.c_str(), parameters.count(),
                                  parameters.values(), parameters.lengths(), parameters.formats(),
                                  0);
    PQsetSingleRowMode(handle());
    flush(queued, waiter);
}

void Connection::start_script(const std::string& sql, Waiter& waiter) {
    const int queued = PQsendQuery(handle(), sql.c_str());
    PQsetSingleRowMode(handle());
    flush(queued, waiter);
}

const Connection::Prepared& Connection::prepare(std::string_view sql, Waiter& waiter) {
    const auto version = schema_version_.load();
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
    flush(PQsendDescribePrepared(handle(), name.c_str()), waiter);
    drain(waiter);
    std::vector<Oid> types;
    for (int index = 0; index < PQnparams(result_.get()); ++index) {
        types.push_back(PQparamtype(result_.get(), index));
    }
    return types;
}

bool Connection::next_row(Waiter& waiter) {
    Result error;
    while (auto result = receive(waiter)) {
        switch (PQresultStatus(result.get())) {
            case PGRES_SINGLE_TUPLE:
                result_ = std::move(result);
                return true;
            case PGRES_COMMAND_OK:
            case PGRES_TUPLES_OK:
            case PGRES_EMPTY_QUERY:
                result_ = std::move(result);
                break;
            default:
                // Unless the server calls it a plain error, it will not take another command.
                if (field(result.get(), PG_DIAG_SEVERITY_NONLOCALIZED) != "ERROR") {
                    lose(result.get());
                }
                error = std::move(result);
        }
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

PGTransactionStatusType Connection::status() const noexcept {
    return PQtransactionStatus(handle_.get());
}

bool Connection::hung_up() const noexcept {
    pollfd socket{PQsocket(handle_.get()), POLLIN, 0};
    return lost() || ::poll(&socket, 1, 0) > 0;
}

PGconn* Connection::handle() const {
    if (lost()) {
        throw ResourceError("the connection to the server was lost", "08003");
    }
    return handle_.get();
}

void Connection::flush(int queued, Waiter& waiter) {
    if (queued == 0) {
        lose();
    }
    while (const int unsent = PQflush(handle())) {
        if (unsent < 0) {
            lose();
        }
        await(POLLIN | POLLOUT, waiter);
        if (PQconsumeInput(handle()) == 0) {
            lose();
        }
    }
}

void Connection::drain(Waiter& waiter) {
    while (next_row(waiter)) {
    }
}

Connection::Result Connection::receive(Waiter& waiter) {
    while (PQisBusy(handle()) != 0) {
        await(POLLIN, waiter);
        if (PQconsumeInput(handle()) == 0) {
            lose();
        }
    }
    return Result(PQgetResult(handle()));
}

void Connection::await(short events, Waiter& waiter) {
    try {
        for (int ready = 0; ready <= 0;) {
            const auto until = waiter.check();
            const auto left = std::chrono::ceil<std::chrono::milliseconds>(until - Clock::now());
            pollfd socket{PQsocket(handle()), events, 0};
            ready = ::poll(&socket, 1, static_cast<int>(std::max<long long>(left.count(), 0)));
            if (ready < 0 && errno != EINTR) {
                throw ResourceError(
                    "cannot wait for the server: " + std::generic_category().message(errno), errno);
            }
        }
    } catch (...) {
        close();
        throw;
    }
}

void Connection::lose(const PGresult* last_words) {
    auto cause = field(last_words, PG_DIAG_MESSAGE_PRIMARY);
    if (cause.empty()) {
        cause = first_line(PQerrorMessage(handle()));
    }
    const auto state = field(last_words, PG_DIAG_SQLSTATE);
    close();
    throw ResourceError("the connection to the server was lost: " + cause,
                        state.empty() ? "08006" : state);
}

void Connection::throw_error(const PGresult* error, Waiter& waiter) {
    // The server's detail is left out, since it repeats whole rows.
    const auto message = field(error, PG_DIAG_MESSAGE_PRIMARY);
    const auto state = field(error, PG_DIAG_SQLSTATE);
    const auto cause = std::make_exception_ptr(ResourceError(message, state));
    const bool stale_result = field(error, PG_DIAG_SOURCE_FUNCTION) == "RevalidateCachedQuery";
    // Classes 22 and 42 are how a statement fails whose parameters have changed their types.
    if (stale_result || state.starts_with("22") || state.starts_with("42")) {
        ++schema_version_;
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
