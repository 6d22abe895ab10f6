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

/// The databases of a connection that are written, the temporary one aside.
struct WrittenDatabases {
    bool main = false;
    std::vector<std::string> attached{};

    void add(std::string_view schema);
    void add(const WrittenDatabases& others);
};

/// A prepared statement. SQLiteCpp's neither tells where its SQL ends nor binds a string_view.
class Statement {
public:
    struct Finalize {
        void operator()(sqlite3_stmt* handle) const noexcept;
    };
    using Handle = std::unique_ptr<sqlite3_stmt, Finalize>;

    /// `handle` is not null. Throws UsageError if the order of its parameters is unclear.
    Statement(Handle handle, WrittenDatabases written);

    [[nodiscard]] sqlite3_stmt* get() const noexcept { return handle_.get(); }
    [[nodiscard]] Verb verb() const noexcept { return verb_; }
    [[nodiscard]] bool writes() const noexcept { return writes_; }
    [[nodiscard]] const WrittenDatabases& written() const noexcept { return written_; }

    enum class Bytes { borrowed, copied };
    /// Throws UsageError unless there is one value for each parameter.
    void bind(std::span<const SqlValue> values, Bytes bytes);
    /// The current row. It lasts until the next step or reset.
    std::span<const SqlValue> row();
    /// Ends the run, and lets go of the parameters.
    void reset() noexcept;

private:
    Handle handle_;
    Verb verb_;
    bool writes_;
    WrittenDatabases written_;
    /// For each of SQLite's parameters, the position of the argument that it gets.
    std::vector<std::size_t> argument_of_;
    std::size_t argument_count_;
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
