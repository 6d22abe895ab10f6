#include "native_handle.hpp"

#include <cerrno>
#include <system_error>
#include <utility>

#include <sqlite3.h>

#include <jtx/errors.hpp>

#include "platform/fork_safety.hpp"
#include "platform/vfs.hpp"

namespace jtx::detail::sqlite {
namespace {

SQLite::Database open_database(const std::string& name, int flags) {
    prepare_for_fork();
    const Opening opening = opening_of(name);
    try {
        errno = 0;
        // Serialized, since a statement that a user has kept may be destroyed on any thread.
        return {opening.name, flags | SQLITE_OPEN_FULLMUTEX, 0, opening.vfs};
    } catch (const SQLite::Exception& error) {
        const auto reason = errno != 0 ? std::generic_category().message(errno) : error.what();
        throw ResourceError("cannot open the database " + quote(name) + ": " + reason,
                            error.getExtendedErrorCode(), std::current_exception());
    }
}

// SQLiteCpp has no call that gives up a handle, so it is moved to an object that is not destroyed.
sqlite3* take_handle(SQLite::Database& database) noexcept {
    union Undestroyed {
        SQLite::Database database;
        ~Undestroyed() {}
    } taken{std::move(database)};
    std::string().swap(const_cast<std::string&>(taken.database.getFilename()));
    return taken.database.getHandle();
}

}  // namespace

NativeHandle::NativeHandle(const std::string& name, int flags, SpareDatabases& spares)
    : spares_(spares) {
    auto opened = open_database(name, flags);
    const std::lock_guard lock(spares.mutex);
    if (spares.closed.empty()) {
        open_.push_back(std::move(opened));
    } else {
        open_.splice(open_.end(), spares.closed, spares.closed.begin());
        open_.front() = std::move(opened);
    }
}

NativeHandle::~NativeHandle() {
    refuse_all_statements(get());
    // This call puts off the closing until the last statement is destroyed.
    sqlite3_close_v2(take_handle(database()));
    const std::lock_guard lock(spares_.mutex);
    spares_.closed.splice(spares_.closed.end(), open_);
}

void refuse_all_statements(sqlite3* connection) noexcept {
    const auto deny = [](void*, int, const char*, const char*, const char*, const char*) {
        return SQLITE_DENY;
    };
    sqlite3_set_authorizer(connection, deny, nullptr);
}

}  // namespace jtx::detail::sqlite
