#pragma once

#include <string_view>

#include "connection/connection.hpp"

// SQLite takes `page_size` and `auto_vacuum` only before it has written anything. Switching to WAL,
// beginning a transaction and creating jtx's tables all write, so jtx makes up for that in a
// database that is still new to its user. Call these under a SqlChecker::Call for Caller::jtx.

namespace jtx::detail::sqlite {

bool sets_layout(const Command& pragma);
bool is_table_of_jtx(std::string_view name) noexcept;

/// Whether the database has nothing in it but jtx's tables.
bool is_new(Connection& connection);
/// The number that a pragma which sets the layout asks for, or -1 if SQLite would ignore it.
int wanted_layout(const Command& pragma);
bool has_layout(Connection& connection, const Command& pragma);
/// Rebuilds the file, outside a transaction. Throws Conflict if that needs the file to itself, and
/// another connection has it open.
void change_layout(Connection& connection, const Command& pragma, Wait& wait);

/// Call it after a switch to WAL. SQLite opens the WAL at the next read, and if a user has set
/// `locking_mode = EXCLUSIVE` by then, without the shared index that jtx's syncs read.
void open_wal(Connection& connection);

/// Leaves a database in a read-only folder as it is, since it can still be read so.
void set_journal_mode(Connection& connection, std::string_view mode, Wait& wait);

}  // namespace jtx::detail::sqlite
