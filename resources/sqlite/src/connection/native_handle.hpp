#pragma once

#include <list>
#include <mutex>
#include <string>

#include <SQLiteCpp/Database.h>

namespace jtx::detail::sqlite {

/// The SQLite::Database objects of one resource that are closed. They are reused but not
/// destroyed, so that a reference which a user has kept does not dangle.
struct SpareDatabases {
    std::mutex mutex;
    std::list<SQLite::Database> closed;
};

/// An open SQLite::Database that can be closed while a user still has statements of it, which
/// SQLiteCpp itself answers by aborting the process.
class NativeHandle {
public:
    /// Throws ResourceError.
    NativeHandle(const std::string& name, int flags, SpareDatabases& spares);
    NativeHandle(const NativeHandle&) = delete;
    NativeHandle& operator=(const NativeHandle&) = delete;
    ~NativeHandle();

    [[nodiscard]] SQLite::Database& database() noexcept { return open_.front(); }
    [[nodiscard]] sqlite3* get() const noexcept { return open_.front().getHandle(); }

private:
    SpareDatabases& spares_;
    std::list<SQLite::Database> open_;  // One element, which moves between lists in place.
};

/// Expires the connection's statements, and lets none be prepared again.
void refuse_all_statements(sqlite3* connection) noexcept;

}  // namespace jtx::detail::sqlite
