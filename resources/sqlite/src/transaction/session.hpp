#pragma once

#include <cstdint>
#include <exception>
#include <map>
#include <optional>
#include <span>
#include <string_view>

#include "transaction/query.hpp"
#include "transaction/shared.hpp"

namespace jtx::detail::sqlite {

/// A pooled connection for as long as one request has it: its locks, its open queries, and what it
/// has written. Outside a transaction each write gets a transaction of its own, so that a failed
/// one leaves nothing behind.
class Session {
public:
    using QueryId = std::uint64_t;
    /// Whether a commit holds a decision, and so must be durable whatever the settings are.
    enum class Decides { no, yes };

    /// Begins the request's transaction, if it has one.
    Session(Shared& shared, Context& context);
    Session(const Session&) = delete;
    Session& operator=(const Session&) = delete;
    ~Session() { give_back(); }

    [[nodiscard]] Context& context() const noexcept { return context_; }
    /// Throws UsageError after `give_back`.
    Connection& connection();
    [[nodiscard]] bool is_open() const noexcept { return lease_.has_value(); }
    [[nodiscard]] bool holds_write_lock() const noexcept { return static_cast<bool>(permit_); }

    /// Calls `body(Connection&)` on behalf of `caller`. Many errors can make SQLite roll back by
    /// itself, and their codes do not tell whether it has, so this looks.
    template <class Body>
    auto as(Caller caller, Body&& body) {
        auto& held = connection();
        const SqlChecker::Call call(held.checker(), caller);
        try {
            require_transaction_alive();
            return body(held);
        } catch (...) {
            if (in_transaction_ && !held.in_transaction()) {
                context_.abandon(std::current_exception());
            }
            throw;
        }
    }

    /// Access's operations.
    std::int64_t execute(std::string_view sql, std::span<const SqlValue> parameters);
    QueryId open_query(std::string_view sql, std::span<const SqlValue> parameters);
    /// Closes the query after its last row.
    bool next_row(QueryId query, SqlCursor::Receiver receiver);
    void close_query(QueryId query);
    SQLite::Database& expose();

    /// Runs a bound statement to its end.
    void run(Statement& statement);
    /// Call it before a user's pragma runs: see `make_way_for`.
    void prepare_for(const Command& pragma);

    /// Outside a request's transaction: begins one, which `commit` or `roll_back_own` ends.
    void begin_own();
    void roll_back_own() noexcept;
    /// Commits, and lets the next writer in.
    void commit(Decides decides);
    /// Under group commit, waits until all that the transaction may have read is durable.
    void await_what_was_read();

    void set_savepoint();
    void release_savepoint();
    void roll_back_to_savepoint();

    /// Whether the request's transaction has changed anything.
    [[nodiscard]] bool wrote();
    /// Ends all queries, and the statements that a user has left running.
    void end_statements() noexcept;
    /// Rolls back what is open, and returns the lock and the connection.
    void give_back() noexcept;

private:
    void take_gate_and_connection(Wait& wait);
    void inherit_settings();
    void require_transaction_alive();
    std::shared_ptr<Statement> prepare(std::string_view sql);
    template <class Run>
    void run_checked(const Statement& statement, Run&& run);
    template <class Read>
    void read_alone(Read&& read);
    void note_write(const Statement& statement);
    bool schema_has_changed();
    void read_queries_ahead();
    void reset_native_statements(bool readers_too) noexcept;
    void control_savepoint(Control control);

    Shared& shared_;
    Context& context_;
    const bool in_transaction_;
    // In this order, the next writer finds the connection that has just been given back.
    Gate::Permit permit_;
    std::optional<Pool<Connection>::Lease> lease_;

    std::map<QueryId, Query> queries_;
    QueryId last_query_ = 0;
    std::int64_t changes_at_begin_ = 0;
    int pages_written_at_exposure_ = 0;
    bool enforced_keys_at_begin_ = false;
    bool wrote_beyond_rows_ = false;
    /// As they were before the first statement that could change the schema.
    std::optional<std::string> first_schema_versions_;
    bool schema_has_changed_ = false;
};

}  // namespace jtx::detail::sqlite
