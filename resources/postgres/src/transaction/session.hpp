#pragma once

#include <chrono>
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
    /// The query has ended outside a transaction, so nothing may keep its rows from their reader.
    bool committed = false;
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

    /// Leases a connection.
    Session(Server& server, Context& context);
    Session(const Session&) = delete;
    Session& operator=(const Session&) = delete;
    ~Session();

    /// Begins the transaction, if the request has one.
    void begin();
    std::int64_t run(std::string_view sql, std::span<const SqlValue> arguments);
    void run_script(std::string_view sql);
    std::shared_ptr<Stream> open(std::string_view sql, std::span<const SqlValue> arguments);
    /// Gives `stream` its next row, if it has none and its query is still running.
    void fetch(Stream& stream);

    void set_savepoint();
    void release_savepoint();
    void roll_back_to_savepoint();
    /// Ends the transaction with `sql`, or else by closing the connection.
    void end(const std::string& sql);

    /// The connection with no statement running. Throws RolledBack if the transaction is aborted.
    Connection& ready();
    [[nodiscard]] Connection& connection() const noexcept { return *lease_; }
    /// Runs one of jtx's own commands in the transaction, and returns its tag.
    std::string command(const std::string& sql);
    /// What must follow COMMIT or PREPARE in their script, so that a shared backend's next client
    /// finds nothing of this one. It is empty or starts with a semicolon.
    [[nodiscard]] std::string clean_up_sql() const;
    /// Whether another transaction waits for this one's locks. It waits only a moment for the
    /// server, and otherwise gives the previous answer.
    bool holds_awaited_lock() noexcept;
    /// Shows the statements that wait for this transaction that it waits for another resource.
    void note_waiting_elsewhere() noexcept;

    [[nodiscard]] const Effects& effects() const noexcept { return effects_; }

private:
    enum class Form { statement, script };
    /// What jtx puts around one statement.
    enum class Wrapper {
        none,
        /// Makes it read-only in a transaction that is not.
        savepoint,
        /// Outside a transaction: makes it read-only, or gives it jtx's settings on a shared
        /// backend.
        transaction,
        /// The same once a shared backend has the request's settings. The next transaction begins
        /// as this one ends, so that the pooler never takes the backend away.
        chain,
    };

    /// Undoes all that a user's statements can have left in a backend's session.
    static constexpr const char* reset_session_sql =
        "; RESET ALL; RESET SESSION AUTHORIZATION; RESET ROLE; CLOSE ALL; UNLISTEN *; DISCARD TEMP";

    // These are in session_statements.cpp.
    void start(Form form, std::string_view sql, std::span<const SqlValue> arguments);
    void get_ready_for(const SqlSummary& summary);
    void send_statement(Form form, std::string_view sql, std::span<const SqlValue> arguments);
    void wrap_statement();
    void commit_wrapper();
    void undo_wrapper() noexcept;
    bool advance(Stream* stream);
    void read_to_end();
    void finish_earlier_query();
    void end_statement();

    void open_transaction(const std::string& sql);
    void reconnect();
    void stop_statement();
    [[nodiscard]] Deadline command_deadline() const;
    bool send_side_query(std::string_view sql, std::chrono::milliseconds limit) noexcept;
    void send(const std::string& sql);
    template <class Step>
    auto attempt(Step step);
    std::exception_ptr note_failure(std::exception_ptr error);
    bool may_have_committed_a_part();

    Server& server_;
    Context& context_;
    Server::Lease lease_;
    Effects effects_;
    /// The error that has aborted the transaction, or the innermost savepoint.
    std::exception_ptr failure_;
    int savepoints_ = 0;
    bool keeps_backend_ = false;
    /// Whether a side query is unanswered, and the latest answer for `holds_awaited_lock`.
    bool has_side_query_ = false;
    bool awaited_ = false;

    // The running statement, if there is one.
    std::optional<Watcher> watcher_;
    std::weak_ptr<Stream> stream_;
    Wrapper wrapper_ = Wrapper::none;
    /// Outside a transaction: the server has been sent what commits the statement.
    bool commit_sent_ = false;
    SqlSummary summary_;
    std::int64_t changed_rows_ = 0;
};

/// Runs one exchange with the server, and works out what a failure means for the transaction.
template <class Step>
auto Session::attempt(Step step) {
    try {
        try {
            return step();
        } catch (const Conflict& conflict) {
            if (watcher_) {
                watcher_->explain_conflict(conflict);
            }
            throw;
        } catch (const Timeout&) {
            if (connection().lost()) {
                server_.suspect_outage();
            }
            throw;
        } catch (const ReadOnly& refusal) {
            if (!context_.may_write()) {
                throw;
            }
            server_.drop_connections();
            throw ReadOnly("the server takes no writes: " + std::string(refusal.message()),
                           refusal.cause());
        }
    } catch (...) {
        std::rethrow_exception(note_failure(std::current_exception()));
    }
}

}  // namespace jtx::detail::postgres
