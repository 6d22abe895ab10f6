#pragma once

#include <initializer_list>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "support/text.hpp"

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
    vacuum_into,  ///< SQLite counts it as a write, though it only reads the database.
    detach,
    begin,
    commit,    ///< COMMIT or END.
    rollback,  ///< Of a whole transaction, or to a savepoint.
    savepoint,
    release,
    explain,
    other,
};

/// A pragma, or a statement on a transaction or savepoint, as SQLite has parsed it.
struct Command {
    /// Empty unless a pragma names one.
    std::string schema;
    /// That of the pragma, in lower case.
    std::string name;
    /// What a pragma is set to, or the name of a savepoint.
    std::optional<std::string> value;

    [[nodiscard]] bool sets(std::string_view pragma) const { return value && name == pragma; }
    [[nodiscard]] bool is_for_main() const {
        return schema.empty() || equal_ignoring_case(schema, "main");
    }
    /// The value as SQLite reads a number, and as it reads a switch.
    [[nodiscard]] int number() const noexcept;
    [[nodiscard]] bool switches_on() const noexcept;
};

/// `sql` from its first word on: without leading white space, comments and semicolons.
std::string_view skip_blanks(std::string_view sql) noexcept;

Verb verb_of(std::string_view sql) noexcept;
bool is_pragma(Verb verb) noexcept;
/// Whether the statement begins or ends a transaction or a savepoint.
bool controls_transaction(Verb verb) noexcept;
/// Whether SQLite runs the statement only outside a transaction.
bool needs_no_transaction(Verb verb) noexcept;
/// The table of a CREATE TABLE or a plain INSERT. Empty for any other statement.
std::string_view table_of(std::string_view sql) noexcept;

/// The parts of `sql` that are parameters, named or not, in order.
std::vector<std::string_view> find_parameters(std::string_view sql);

/// A copy of a user's SQL, which ends in its only NUL. Throws UsageError if it holds one.
std::string terminated(std::string_view sql);

/// Compares ASCII letters without regard to case, as SQL does.
bool is_one_of(std::string_view word, std::initializer_list<std::string_view> words) noexcept;

}  // namespace jtx::detail::sqlite
