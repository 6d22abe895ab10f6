#include "layout.hpp"

#include <bit>
#include <string>

#include <sqlite3.h>

namespace jtx::detail::sqlite {

bool sets_layout(const Command& pragma) {
    return (pragma.sets("page_size") || pragma.sets("auto_vacuum")) && pragma.is_for_main();
}

bool is_table_of_jtx(std::string_view name) noexcept {
    return is_one_of(name, {"jtx_identity", "jtx_decisions", "jtx_former_identities"});
}

bool is_new(Connection& connection) {
    bool found = false;
    connection.for_each_row("SELECT tbl_name FROM main.sqlite_master", {}, [&](auto row) {
        found = found || !is_table_of_jtx(column_as_text(row[0], 0));
    });
    return !found;
}

int wanted_layout(const Command& pragma) {
    const int number = pragma.number();
    if (pragma.name == "page_size") {
        const bool valid =
            number >= 512 && number <= 65536 && std::has_single_bit(static_cast<unsigned>(number));
        return valid ? number : -1;
    }
    const auto& word = pragma.value.value();
    return equal_ignoring_case(word, "full") || number == 1          ? 1
           : equal_ignoring_case(word, "incremental") || number == 2 ? 2
                                                                     : 0;
}

bool has_layout(Connection& connection, const Command& pragma) {
    const int wanted = wanted_layout(pragma);
    return wanted < 0 || connection.pragma("main." + pragma.name) == std::to_string(wanted);
}

void change_layout(Connection& connection, const Command& pragma, Wait& wait) {
    const auto rebuild = [&] {
        connection.pragma("main." + pragma.name + " = " + std::to_string(wanted_layout(pragma)));
        connection.run("VACUUM main");
    };
    if (pragma.name != "page_size" || connection.pragma("main.journal_mode") != "wal") {
        rebuild();
        return;
    }
    try {
        connection.pragma("main.journal_mode = delete");
    } catch (const Conflict&) {
        throw Conflict(
            "PRAGMA page_size needs a database in WAL mode to itself, and another connection has "
            "it open",
            std::current_exception());
    }
    const auto return_to_wal = [&] {
        const auto locking_mode = connection.pragma("main.locking_mode");
        connection.pragma("main.locking_mode = normal");
        set_journal_mode(connection, "wal", wait);
        open_wal(connection);
        connection.pragma("main.locking_mode = " + locking_mode);
    };
    try {
        rebuild();
    } catch (...) {
        return_to_wal();
        throw;
    }
    return_to_wal();
}

void open_wal(Connection& connection) {
    connection.run(Control::take_snapshot);
}

// Changing the mode can fail as busy without a call of the busy handler.
void set_journal_mode(Connection& connection, std::string_view mode, Wait& wait) {
    for (int tries = 0;; ++tries) {
        try {
            const auto found = connection.pragma("main.journal_mode = " + std::string(mode));
            if (found != mode) {
                throw ResourceError(
                    "cannot set the journal mode to " + std::string(mode) + "; it stays " + found,
                    SQLITE_ERROR);
            }
            return;
        } catch (const Conflict&) {
            connection.checker().waiter().pause(wait, tries);
        } catch (const ResourceError& error) {
            if (primary(error.code()) != SQLITE_READONLY) {
                throw;
            }
            return;
        }
    }
}

}  // namespace jtx::detail::sqlite
