#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <initializer_list>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include <libpq-fe.h>

#include "connection/channel.hpp"
#include "connection/values.hpp"

namespace jtx::detail::postgres {

/// The server's process behind a connection.
struct Backend {
    /// Tells one run of one server from all others.
    std::int64_t server_start = 0;
    bool can_prepare = false;
    /// It is a standby, or was told to take no writes.
    bool read_only = false;
    /// A pooler may give each transaction another backend, which also serves other clients.
    bool shared = false;
    /// The server has standard_conforming_strings off, and jtx turns it on.
    bool overrides_backslashes = false;
};

/// The SQL for Backend::server_start.
inline constexpr std::string_view server_start_sql =
    "(extract(epoch FROM pg_postmaster_start_time()) * 1000000)::bigint";

/// Runs SQL over a Channel. It keeps the prepared statements and jtx's settings, also where a
/// pooler changes the backend.
///
/// The server's errors are thrown as Conflict, ReadOnly or ResourceError once it is ready for the
/// next command.
class Connection : public Channel {
public:
    /// It counts as lost until `open`.
    explicit Connection(Findings& findings) : Channel(findings) {}

    void open(NativeConnection native, std::chrono::milliseconds lock_timeout, Waiter& waiter);

    /// Runs `sql`, which is a BEGIN, and makes sure that the backend has jtx's settings and the
    /// prepared statements.
    void begin(const std::string& sql, Waiter& waiter);
    /// Gives a shared backend jtx's settings for its session, and keeps it by an empty transaction.
    void keep_backend(Waiter& waiter);
    /// Commits the empty transaction that has kept a shared backend, and runs `sql` on that same
    /// backend. It needs `has_pipelines`.
    void run_on_kept_backend(const std::string& sql, Waiter& waiter);
    /// Runs `sql`, which ends the transaction, and returns the server's tag for it. `afterwards`
    /// runs on the same backend; if it fails, the connection is closed and nothing is thrown.
    std::string end_transaction(const std::string& sql, const std::string& afterwards,
                                Waiter& waiter);

    /// Sends one statement, prepared on first sight. Call `next_row` until it returns false.
    void start(std::string_view sql, std::span<const SqlValue> arguments, Waiter& waiter);
    /// The same for several statements with no parameters.
    void start_script(const std::string& sql, Waiter& waiter);
    /// Waits for the first row or the end, and keeps it for `next_row`. `start` does so by itself.
    void peek(Waiter& waiter);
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

    /// The backend's process id, or 0 while a pooler has given none. Any thread may ask.
    [[nodiscard]] int pid() const noexcept { return pid_.load(std::memory_order_relaxed); }
    [[nodiscard]] const Backend& backend() const noexcept { return backend_; }
    [[nodiscard]] bool reusable() const noexcept {
        return status() == PQTRANS_IDLE && generation_ == findings().generation;
    }
    [[nodiscard]] bool healthy() const noexcept { return reusable() && !hung_up(); }

private:
    struct Prepared {
        /// Empty on a shared backend, where the statement is sent anew each time.
        std::string name;
        std::vector<Oid> parameter_types;
    };

    void configure(std::chrono::milliseconds lock_timeout, Waiter& waiter);
    [[nodiscard]] std::string settings_sql(std::string_view verb) const;
    Row learn_backend(const std::string& sql, Waiter& waiter);
    void send(std::string_view sql, std::span<const SqlValue> arguments, Waiter& waiter);
    const Prepared& prepare(std::string_view sql, Waiter& waiter);
    std::vector<Oid> describe(const std::string& name, const std::string& sql, Waiter& waiter);
    void drain(Waiter& waiter);
    [[noreturn]] void throw_error(const PGresult* error, Waiter& waiter);

    std::uint64_t generation_ = 0;
    std::atomic<int> pid_ = 0;
    /// For `end_transaction`: the tag of the first statement that succeeded.
    std::string first_tag_;
    Backend backend_;
    /// What jtx sets: for the session, or on a shared backend for each transaction.
    std::vector<std::string> settings_;
    /// The current row, or the end of the last statement.
    Result result_;
    /// What `next_row` returns next, if `start` has already read it.
    std::optional<bool> first_answer_;
    /// Random, so that no other client of a backend gives one of these names to other SQL.
    std::string name_prefix_;
    std::map<std::string, Prepared, std::less<>> prepared_;
    std::uint64_t prepared_count_ = 0;
    std::uint64_t prepared_version_ = 0;
    Deadline prepared_until_{};
};

}  // namespace jtx::detail::postgres
