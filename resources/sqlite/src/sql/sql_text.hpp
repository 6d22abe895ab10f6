#pragma once

#include <initializer_list>
#include <string>
#include <string_view>

namespace jtx::detail::sqlite {

/// What a statement does, as far as its first words tell.
enum class Verb {
    change_rows,   ///< INSERT, REPLACE, UPDATE or DELETE; or WITH, which may lead to a SELECT.
    define,        ///< CREATE, DROP, ALTER, REINDEX or ANALYZE.
    journal_mode,  ///< The pragma, which SQLite counts as a write even when it only asks.
    optimize,      ///< The pragma, which SQLite never counts as a write.
    checkpoint,    ///< The pragma, which works only outside a transaction.
    pragma,        ///< Any other.
    vacuum,
    explain,
    other,
};

/// `sql` from its first word on: without leading white space, comments and semicolons.
std::string_view skip_blanks(std::string_view sql) noexcept;

Verb verb_of(std::string_view sql) noexcept;
bool is_pragma(Verb verb) noexcept;

/// A copy of a user's SQL, which ends in its only NUL. Throws UsageError if it holds one.
std::string terminated(std::string_view sql);

/// Whether `sql` is one `PRAGMA foreign_keys` and nothing more.
bool only_sets_foreign_keys(std::string_view sql) noexcept;

/// Compares ASCII letters without regard to case, as SQL does.
bool same_word(std::string_view left, std::string_view right) noexcept;
bool is_one_of(std::string_view word, std::initializer_list<std::string_view> words) noexcept;

}  // namespace jtx::detail::sqlite
