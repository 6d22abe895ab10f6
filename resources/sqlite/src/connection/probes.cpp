#include "probes.hpp"

#include <sqlite3.h>

#include "sql/actions.hpp"

namespace jtx::detail::sqlite {

int status(Connection& connection, int which) noexcept {
    int current = 0;
    int highest = 0;
    sqlite3_db_status(connection.get(), which, &current, &highest, 0);
    return current;
}

void flush_cache(Connection& connection) {
    if (const int result = sqlite3_db_cacheflush(connection.get()); result != SQLITE_OK) {
        connection.fail(result);
    }
}

bool has_blob_open_for_writing(Connection& connection) noexcept {
    for (auto* each = sqlite3_next_stmt(connection.get(), nullptr); each != nullptr;
         each = sqlite3_next_stmt(connection.get(), each)) {
        if (is_blob_open_for_writing(each)) {
            return true;
        }
    }
    return false;
}

std::string schema_versions(Connection& connection) {
    const SqlChecker::Call call(connection.checker(), Caller::jtx);
    return connection.pragma("schema_version") + ' ' + connection.pragma("temp.schema_version");
}

bool has_begun_journal(Connection& connection) noexcept {
    sqlite3_file* journal = nullptr;
    return !connection.checker().wal() &&
           sqlite3_file_control(connection.get(), "main", SQLITE_FCNTL_JOURNAL_POINTER,
                                static_cast<void*>(&journal)) == SQLITE_OK &&
           journal != nullptr && journal->pMethods != nullptr;
}

}  // namespace jtx::detail::sqlite
