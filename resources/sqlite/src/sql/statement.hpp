#pragma once

#include <cstddef>
#include <list>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include <jtx/sql.hpp>

#include "sql/sql_text.hpp"

struct sqlite3_stmt;

namespace jtx::detail::sqlite {

/// Whether running the statement could write to a database.
bool writes(sqlite3_stmt* statement) noexcept;

/// A prepared statement. SQLiteCpp's neither tells where its SQL ends nor binds a string_view.
class Statement {
public:
    /// Takes over a handle that is not null.
    explicit Statement(sqlite3_stmt* handle) noexcept;
    Statement(const Statement&) = delete;
    Statement& operator=(const Statement&) = delete;
    ~Statement();

    [[nodiscard]] sqlite3_stmt* get() const noexcept { return handle_; }
    [[nodiscard]] Verb verb() const noexcept { return verb_; }
    [[nodiscard]] bool writes() const noexcept { return writes_; }

    enum class Bytes { borrowed, copied };
    /// Throws UsageError unless there is one value for each parameter.
    void bind(std::span<const SqlValue> values, Bytes bytes);
    /// The current row. It lasts until the next step or reset.
    std::span<const SqlValue> row();
    /// Ends the run, and lets go of the parameters.
    void reset() noexcept;

private:
    sqlite3_stmt* handle_;
    Verb verb_;
    bool writes_;
    std::size_t parameter_count_;
    std::vector<SqlValue> row_;
};

/// Resets a statement at the end of a scope, since one that is left running keeps its snapshot.
class ResetOnExit {
public:
    explicit ResetOnExit(Statement& statement) noexcept : statement_(statement) {}
    ResetOnExit(const ResetOnExit&) = delete;
    ResetOnExit& operator=(const ResetOnExit&) = delete;
    ~ResetOnExit() { statement_.reset(); }

private:
    Statement& statement_;
};

/// The statements that were used last, by their SQL.
class StatementCache {
public:
    explicit StatementCache(std::size_t capacity) : capacity_(capacity) {}

    /// Null if there is none, or if someone still holds it.
    std::shared_ptr<Statement> find(std::string_view sql);
    void keep(std::string_view sql, std::shared_ptr<Statement> statement);

private:
    struct Entry {
        std::string sql;
        std::shared_ptr<Statement> statement;
    };

    std::size_t capacity_;
    std::list<Entry> latest_first_;
    std::unordered_map<std::string_view, std::list<Entry>::iterator> by_sql_;
};

}  // namespace jtx::detail::sqlite
