#pragma once

#include <string_view>

struct sqlite3;
struct sqlite3_stmt;

// What the actions mean that SQLite reports to an authorizer while it prepares a statement.

namespace jtx::detail::sqlite {

/// The arguments of SQLite's authorizer.
struct Action {
    int code;
    std::string_view subject;
    const char* argument;
    const char* schema;
};

/// Whether the pragma takes a value, and yet leaves the connection as it was.
bool sets_nothing(std::string_view pragma);
bool asks_to_write(sqlite3* connection, const Action& action);
/// Throws UsageError if a database in memory would keep the file `name` in memory too.
void check_attachment_to_memory(std::string_view name);

/// Whether a statement is running for which SQLite attaches a database and begins a transaction.
bool is_vacuuming(sqlite3* connection);
/// Whether a statement is running whose SQL holds the name of `function`.
bool is_calling(sqlite3* connection, std::string_view function);
/// SQLite lists an open blob as a statement without SQL.
bool is_blob_open_for_writing(sqlite3_stmt* statement) noexcept;

}  // namespace jtx::detail::sqlite
