#include "database_file.hpp"

#include <map>
#include <system_error>
#include <utility>

#include <sqlite3.h>

#include "support/platform/paths.hpp"
#include "support/utf8_path.hpp"

namespace jtx::detail::sqlite {

std::shared_ptr<DatabaseFile> DatabaseFile::at(const std::filesystem::path& path) {
    static std::mutex mutex;
    static std::map<std::filesystem::path, std::weak_ptr<DatabaseFile>> files;

    auto real_path = path;
    try {
        real_path = resolved_path(path);
    } catch (const std::system_error&) {  // NOLINT(bugprone-empty-catch)
        // Opening it will say what is wrong.
    }
    const std::lock_guard lock(mutex);
    std::erase_if(files, [](const auto& entry) { return entry.second.expired(); });
    auto file = files[real_path].lock();
    if (!file) {
        file = std::make_shared<DatabaseFile>(real_path, to_utf8(real_path));
        files[real_path] = file;
    }
    return file;
}

std::shared_ptr<DatabaseFile> DatabaseFile::in_memory() {
    // ":memory:" would be one database for each connection; this is one for all.
    return std::make_shared<DatabaseFile>(
        std::filesystem::path(), "file:/jtx-" + to_string(Identity::random()) + "?vfs=memdb");
}

DatabaseFile::DatabaseFile(std::filesystem::path path, std::string name)
    : path_(std::move(path)), name_(std::move(name)) {}

void DatabaseFile::add_borrower(sqlite3* connection, const Context& context) {
    const std::lock_guard lock(mutex_);
    borrowers_.push_back({connection, &context, process_generation()});
}

void DatabaseFile::remove_borrower(sqlite3* connection) noexcept {
    const std::lock_guard lock(mutex_);
    std::erase_if(borrowers_, [&](const Borrower& each) { return each.connection == connection; });
}

std::optional<std::string> DatabaseFile::own_lock_holder(sqlite3* waiting) {
    const std::lock_guard lock(mutex_);
    for (const auto& [connection, context, generation] : borrowers_) {
        if (connection == waiting || generation != process_generation() ||
            !context->on_this_thread() ||
            sqlite3_mutex_try(sqlite3_db_mutex(connection)) != SQLITE_OK) {
            continue;
        }
        const bool holds_lock = sqlite3_txn_state(connection, "main") != SQLITE_TXN_NONE;
        sqlite3_mutex_leave(sqlite3_db_mutex(connection));
        if (holds_lock) {
            return context->describe();
        }
    }
    return std::nullopt;
}

}  // namespace jtx::detail::sqlite
