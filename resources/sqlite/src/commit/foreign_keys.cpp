#include "foreign_keys.hpp"

#include <string>

#include <sqlite3.h>

#include "connection/probes.hpp"
#include "support/quoted_name.hpp"

namespace jtx::detail::sqlite {
namespace {

// Writes a query for the primary key of a row of the table ?1 that breaks its foreign key ?2.
constexpr std::string_view write_search_sql = R"(
SELECT printf('SELECT %s FROM "%w" c WHERE %s AND NOT EXISTS (%s) LIMIT 1',
    (SELECT group_concat(printf('quote(c."%w")', name), ' || '', '' || ')
     FROM pragma_table_info(?1) WHERE pk),
    ?1,
    group_concat(printf('c."%w" IS NOT NULL', "from"), ' AND '),
    iif(EXISTS (SELECT 1 FROM pragma_table_info(f."table")),
        printf('SELECT 1 FROM "%w" p WHERE %s', "table", group_concat(printf('p."%w" = c."%w"',
            coalesce("to", (SELECT name FROM pragma_table_info(f."table") WHERE pk = f.seq + 1)),
            "from"), ' AND ')),
        'SELECT 1 WHERE 0'))
FROM pragma_foreign_key_list(?1) f WHERE id = ?2)";

// SQLite's own check does not say which row it means in a table without rowids.
std::string primary_key_of_orphan(Connection& connection, std::string_view table,
                                  const SqlValue& key) {
    std::string search;
    std::string found;
    connection.for_each_row(write_search_sql, {table, key},
                            [&](auto row) { search = column_as_text(row[0], 0); });
    connection.for_each_row(search, {}, [&](auto row) { found = column_as_text(row[0], 0); });
    return found;
}

void check_keys_in(Connection& connection, std::string_view schema) {
    const auto check = "PRAGMA " + quoted_name(schema) + ".foreign_key_check";
    connection.for_each_row(check, {}, [&](auto row) {
        const auto table = column_as_text(row[0], 0);
        const auto which =
            std::holds_alternative<std::nullptr_t>(row[1])
                ? "primary key " + quote(primary_key_of_orphan(connection, table, row[3]))
                : "rowid " + column_as_text(row[1], 1);
        throw ResourceError("FOREIGN KEY constraint failed: the row with " + which +
                                " in the table " + quote(table) + " refers to no row of " +
                                quote(column_as_text(row[2], 2)),
                            SQLITE_CONSTRAINT_FOREIGNKEY);
    });
}

}  // namespace

void check_deferred_keys(Connection& connection) {
    if (status(connection, SQLITE_DBSTATUS_DEFERRED_FKS) != 0) {
        throw ResourceError("FOREIGN KEY constraint failed", SQLITE_CONSTRAINT_FOREIGNKEY);
    }
}

void check_all_keys(Connection& connection) {
    const auto attached = connection.checker().written.attached;
    check_keys_in(connection, "main");
    for (const auto& schema : attached) {
        check_keys_in(connection, schema);
    }
}

}  // namespace jtx::detail::sqlite
