#pragma once

#include <string>

#include "connection/connection.hpp"

// The signs by which a connection shows what its open transaction has done.

namespace jtx::detail::sqlite {

/// One of sqlite3_db_status's counters.
int status(Connection& connection, int which) noexcept;
/// Writes the changed pages out, where they are counted.
void flush_cache(Connection& connection);
/// Only its owner can close such a blob, and nothing commits before that.
bool has_blob_open_for_writing(Connection& connection) noexcept;
/// A text that changes with the main and the temporary schema.
std::string schema_versions(Connection& connection);
/// Without WAL: whether a page has changed.
bool has_begun_journal(Connection& connection) noexcept;

}  // namespace jtx::detail::sqlite
