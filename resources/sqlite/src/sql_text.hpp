#pragma once

#include <string_view>

namespace jtx::detail::sqlite {

/// What a statement does, as far as its first words tell.
enum class Verb {
    change_rows,   ///< INSERT, REPLACE, UPDATE or DELETE; or WITH, which may lead to a SELECT.
    journal_mode,  ///< The pragma, which SQLite counts as a write even when it only asks.
    pragma,
    vacuum,
    explain,
    other,
};

/// `sql` from its first word on: without leading white space, comments and semicolons.
std::string_view skip_blanks(std::string_view sql) noexcept;

Verb verb_of(std::string_view sql) noexcept;

/// Whether `sql` is one `PRAGMA foreign_keys` and nothing more.
bool only_sets_foreign_keys(std::string_view sql) noexcept;

/// Compares ASCII letters without regard to case, as SQL does.
bool same_word(std::string_view left, std::string_view right) noexcept;

}  // namespace jtx::detail::sqlite
