#pragma once

#include "connection/connection.hpp"

// These throw ResourceError for a broken foreign key. Call them under a Call for Caller::jtx.

namespace jtx::detail::sqlite {

/// Looks at what SQLite has counted while it enforced the keys, which costs nothing.
void check_deferred_keys(Connection& connection);
/// Reads every table that has a foreign key, in the database and in the attached ones that were
/// written. The error names the table and the row.
void check_all_keys(Connection& connection);

}  // namespace jtx::detail::sqlite
