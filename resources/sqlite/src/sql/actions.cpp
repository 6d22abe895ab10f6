#include "actions.hpp"

#include <string>

#include <sqlite3.h>

#include <jtx/errors.hpp>

#include "platform/vfs.hpp"
#include "sql/sql_text.hpp"

namespace jtx::detail::sqlite {
namespace {

template <class Matches>
bool is_running(sqlite3* connection, const Matches& matches) {
    for (auto* each = sqlite3_next_stmt(connection, nullptr); each != nullptr;
         each = sqlite3_next_stmt(connection, each)) {
        const char* sql = sqlite3_sql(each);
        if (sqlite3_stmt_busy(each) != 0 && sql != nullptr && matches(sql)) {
            return true;
        }
    }
    return false;
}

// An R*Tree `x` keeps its data in `x_node`, `x_rowid` and `x_parent`. Each has this column.
bool belongs_to_rtree(sqlite3* connection, const Action& action) {
    const auto table = action.subject;
    return (table.ends_with("_node") || table.ends_with("_rowid") || table.ends_with("_parent")) &&
           sqlite3_table_column_metadata(connection, action.schema, std::string(table).c_str(),
                                         "nodeno", nullptr, nullptr, nullptr, nullptr,
                                         nullptr) == SQLITE_OK;
}

bool stores_its_value(std::string_view pragma) {
    return is_one_of(pragma, {"application_id", "user_version"});
}

}  // namespace

bool sets_nothing(std::string_view pragma) {
    return stores_its_value(pragma) ||
           is_one_of(pragma,
                     {"foreign_key_check", "foreign_key_list", "incremental_vacuum", "index_info",
                      "index_list", "index_xinfo", "integrity_check", "optimize", "quick_check",
                      "table_info", "table_list", "table_xinfo", "wal_checkpoint"});
}

// Every change of the schema comes with an INSERT or DELETE on its table. A virtual table that is
// only read asks to UPDATE that table, and an R*Tree also prepares the writes to its own three.
bool asks_to_write(sqlite3* connection, const Action& action) {
    switch (action.code) {
        case SQLITE_INSERT:
        case SQLITE_UPDATE:
        case SQLITE_DELETE:
            return !(action.code == SQLITE_UPDATE && action.subject.starts_with("sqlite_")) &&
                   !belongs_to_rtree(connection, action);
        case SQLITE_ALTER_TABLE:
        case SQLITE_ANALYZE:
        case SQLITE_REINDEX:
            return true;
        case SQLITE_PRAGMA:
            return action.argument != nullptr && stores_its_value(action.subject);
        default:
            return false;
    }
}

// A file that is attached, as by VACUUM INTO, takes the main database's VFS unless it names one.
void check_attachment_to_memory(std::string_view name) {
    const bool names_vfs =
        name.starts_with("file:") && (name.find("vfs=") != std::string_view::npos ||
                                      name.find("mode=memory") != std::string_view::npos);
    if (!name.empty() && name != ":memory:" && !names_vfs) {
        throw UsageError(
            "a database in memory would keep the file " + quote(name) +
            " in memory too; write its name into the SQL as 'file:NAME?vfs=" + file_vfs() + "'");
    }
}

bool is_vacuuming(sqlite3* connection) {
    return is_running(connection, [](std::string_view sql) {
        const auto verb = verb_of(sql);
        return verb == Verb::vacuum || verb == Verb::vacuum_into;
    });
}

bool is_calling(sqlite3* connection, std::string_view function) {
    return is_running(connection, [&](std::string_view sql) {
        return lower_case(sql).find(function) != std::string::npos;
    });
}

bool is_blob_open_for_writing(sqlite3_stmt* statement) noexcept {
    return statement != nullptr && sqlite3_sql(statement) == nullptr &&
           sqlite3_stmt_busy(statement) != 0 && sqlite3_stmt_readonly(statement) == 0;
}

}  // namespace jtx::detail::sqlite
