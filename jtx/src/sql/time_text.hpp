#pragma once

#include <optional>
#include <string_view>

#include <jtx/sql_values.hpp>

namespace jtx::detail {

/// Reads the forms of ISO 8601 that SQLite and PostgreSQL write: a date, then perhaps a time of
/// day, a fraction and a zone. Without a zone it is UTC.
std::optional<SqlTime> parse_time(std::string_view text) noexcept;

}  // namespace jtx::detail
