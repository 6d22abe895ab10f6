#pragma once

#include <cstdint>
#include <deque>
#include <exception>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "connection/server.hpp"
#include "transaction/sql_text.hpp"
#include "transaction/watcher.hpp"

namespace jtx::detail::postgres {

/// The rows of a query that its reader has yet to take. It holds nothing of the connection, so it
/// can be destroyed at any time, on any thread and in any process.
struct Stream {
    std::vector<Oid> types;
    std::deque<Row> rows;
    /// What the query threw after those rows.
    std::exception_ptr error;
};

/// Runs the user's statements on a leased connection, one at a time, and keeps track of what they
/// have done to the transaction.
class Session {
public:
    /// What the statements so far are known to have done.
    struct Effects {
        bool ran = false;
        bool changed_rows = false;
        bool notified = false;
        bool changed_schema = false;
        bool changed_session = false;
        bool may_have_changed_role = false;
    };

    /// Leases a connection and, in a transaction, begins.
    Session(Server& server, Context& context);
    Session(const Session&) = delete;
    Session& operator=(const Session&) = delete;
    ~Session();

    std::int64_t run(std::string_view sql, std::span<const SqlValue> arguments);
    void run_script(std::string_view sql);
    std::shared_ptr<Stream> open(std::string_view sql, std::span<const SqlValue> arguments);
    /// Gives `stream` its next row, if it has none and its query is still running.
    void fetch(Stream& stream);

    void set_savepoint();
    void release_savepoint();
    void roll_back_to_savepoint();
    /// Ends the stretch, or the transaction: with `sql`, or at worst by closing the connection.
    void end(const std::string& sql);

    /// The connection with no statement running. Throws RolledBack if the transaction is aborted.
    Connection& ready();
    [[nodiscard]] Connection& connection() const noexcept { return **lease_; }
    /// Runs one of jtx's own commands in the transaction.
    void command(const std::string& sql);

    [[nodiscard]] const Effects& effects() const noexcept { return effects_; }

private:
    enum class Form { statement, script };

    void begin();
    void start(Form form, std::string_view sql, std::span<const SqlValue> arguments);
    void admit(const SqlSummary& summary);
    bool advance(Stream* stream);
    void settle();
    void stop_statement();
    void end_statement();
    void send(const std::string& sql);
    template <class Step>
    auto attempt(Step step);
    std::exception_ptr take_in(std::exception_ptr error);
    void release_connection() noexcept;

    Server& server_;
    Context& context_;
    std::optional<Server::Lease> lease_;
    Effects effects_;
    /// The error that has aborted the transaction, or the innermost savepoint.
    std::exception_ptr failure_;

    // The running statement, if there is one.
    std::optional<Watch> watch_;
    std::weak_ptr<Stream> stream_;
    bool guarded_ = false;
    bool changes_schema_ = false;
    std::int64_t changed_rows_ = 0;
};

}  // namespace jtx::detail::postgres
