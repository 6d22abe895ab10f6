#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <initializer_list>
#include <map>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include <jtx/resource.hpp>
#include <libpq-fe.h>

#include "connection/values.hpp"
#include "connection/waiter.hpp"

namespace jtx::detail::postgres {

/// Counts the times that prepared statements may have gone stale, for all of a pool's connections.
using SchemaVersion = std::atomic<std::uint64_t>;

/// The server's process behind a connection.
struct Backend {
    std::string pid;
    /// Tells one run of one server from all others.
    std::string server_start;
    bool can_prepare = false;
    /// Behind a pooler, where each transaction may get another process, which others use too.
    bool shared = false;
};

/// A libpq connection that never waits beyond what a Waiter allows.
///
/// The server's errors are thrown as Conflict, ReadOnly or ResourceError once it is ready for the
/// next command. If the exchange breaks off instead, the connection is closed: see `lost`.
class Connection {
public:
    Connection(const std::string& url, std::chrono::milliseconds lock_timeout,
               SchemaVersion& schema_version, Waiter& waiter);

    /// Sends one statement, prepared on first sight. Call `next_row` until it returns false.
    void start(std::string_view sql, std::span<const SqlValue> arguments, Waiter& waiter);
    /// The same for several statements with no parameters.
    void start_script(const std::string& sql, Waiter& waiter);
    bool next_row(Waiter& waiter);
    [[nodiscard]] Row row() const;
    [[nodiscard]] std::vector<Oid> column_types() const;
    /// How many rows the statement that has just ended inserted, updated or deleted.
    [[nodiscard]] std::int64_t changed_rows() const;

    /// Runs one statement and collects its rows.
    std::vector<Row> query(std::string_view sql, std::initializer_list<SqlValue> arguments,
                           Waiter& waiter);
    /// Runs a script to its end, and returns the server's tag for its last statement.
    std::string_view command(const std::string& sql, Waiter& waiter);

    [[nodiscard]] const Backend& backend() const noexcept { return backend_; }
    [[nodiscard]] bool lost() const noexcept { return !handle_; }
    [[nodiscard]] PGTransactionStatusType status() const noexcept;
    /// Between commands: whether the server has hung up, which is all that it does unasked.
    [[nodiscard]] bool hung_up() const noexcept;
    [[nodiscard]] bool healthy() const noexcept { return status() == PQTRANS_IDLE && !hung_up(); }
    /// The server then rolls back what is open.
    void close() noexcept { handle_.reset(); }

private:
    struct Free {
        void operator()(PGconn* handle) const noexcept { PQfinish(handle); }
        void operator()(PGresult* result) const noexcept { PQclear(result); }
    };
    using Result = std::unique_ptr<PGresult, Free>;
    struct Prepared {
        std::string name;
        std::vector<Oid> parameter_types;
    };

    void connect(const std::string& url, Waiter& waiter);
    void configure(std::chrono::milliseconds lock_timeout, Waiter& waiter);
    const Prepared& prepare(std::string_view sql, Waiter& waiter);
    std::vector<Oid> describe(const std::string& name, const std::string& sql, Waiter& waiter);
    [[nodiscard]] PGconn* handle() const;
    void flush(int queued, Waiter& waiter);
    void drain(Waiter& waiter);
    Result receive(Waiter& waiter);
    void await(short events, Waiter& waiter);
    [[noreturn]] void lose(const PGresult* last_words = nullptr);
    [[noreturn]] void throw_error(const PGresult* error, Waiter& waiter);

    std::unique_ptr<PGconn, Free> handle_;
    Backend backend_;
    /// The current row, or the end of the last statement.
    Result result_;
    std::map<std::string, Prepared, std::less<>> prepared_;
    /// Random, so that no name of this connection's ever stands for another's SQL.
    std::string name_prefix_ = "jtx_" + to_string(Identity::random()) + "_";
    std::uint64_t prepared_count_ = 0;
    SchemaVersion& schema_version_;
    std::uint64_t prepared_version_ = 0;
    Deadline prepared_until_{};
};

}  // namespace jtx::detail::postgres
