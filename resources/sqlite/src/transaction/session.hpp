#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <span>
#include <string_view>

#include "transaction/query.hpp"
#include "transaction/shared.hpp"

namespace jtx::detail::sqlite {

/// One transaction, or one stretch without a transaction, on a pooled connection.
class SqliteBranch final : public Branch {
public:
    using QueryId = std::uint64_t;

    SqliteBranch(Shared& shared, Context& context);
    ~SqliteBranch() override;

    /// Access's operations.
    std::int64_t execute(std::string_view sql, std::span<const SqlValue> parameters);
    void execute_script(std::string_view script);
    QueryId open_query(std::string_view sql, std::span<const SqlValue> parameters);
    /// Closes the query after its last row.
    bool next_row(QueryId query, SqlCursor::Receiver receiver);
    void close_query(QueryId query);
    std::int64_t last_insert_id();
    SQLite::Database& expose();

    void commit() override;
    void rollback() override;
    bool wrote() override;
    void check(NextStep next) override;

    void set_savepoint() override;
    void release_savepoint() override;
    void roll_back_to_savepoint() override;

    void claim(const Decision& decision, std::span<const TransactionId> obsolete) override;
    [[nodiscard]] bool blocks_asking() const noexcept override;
    std::optional<Decision> read_decision(TransactionId transaction) override;
    void suspend() override;

private:
    enum class Statements { writing, all };

    void take_gate_and_connection(Wait& wait);
    void give_back() noexcept;
    Connection& connection();

    template <class Body>
    auto as(Caller caller, Body&& body);
    template <class Run>
    void run_checked(const Statement& statement, Run&& run);
    template <class Write>
    void write_alone(Write&& write);
    template <class End>
    void end_with(End&& end);
    void note_write(const Statement& statement);
    bool schema_has_changed();
    void read_queries_ahead();
    void run_script(std::string_view sql);
    void run_script_atomically(std::shared_ptr<Statement> first, std::string_view& rest);
    void end_statements(Statements which) noexcept;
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
    bool wrote_beyond_rows_ = false;
    /// As they were before the first statement that could change the schema.
    std::optional<std::string> first_schema_versions_;
    bool schema_has_changed_ = false;
    bool only_read_ = false;
    bool claimed_ = false;
};

}  // namespace jtx::detail::sqlite
