#pragma once

#include <atomic>
#include <filesystem>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include <jtx/pool.hpp>
#include <jtx/resource.hpp>

#include "durability/shared_syncs.hpp"

struct sqlite3;

namespace jtx::detail::sqlite {

/// What all of a process's resources on one database have in common.
class DatabaseFile {
public:
    /// The one object for the file at the absolute `path`, however the path is spelled.
    static std::shared_ptr<DatabaseFile> at(const std::filesystem::path& path);
    /// A database of its own, in memory.
    static std::shared_ptr<DatabaseFile> in_memory();

    DatabaseFile(std::filesystem::path path, std::string name);

    [[nodiscard]] bool is_in_memory() const noexcept { return path_.empty(); }
    /// Empty for a database in memory.
    [[nodiscard]] const std::filesystem::path& path() const noexcept { return path_; }
    /// The path or URI that SQLite opens.
    [[nodiscard]] const std::string& name() const noexcept { return name_; }
    /// Whoever takes SQLite's write lock enters here first.
    [[nodiscard]] Gate& writers() noexcept { return writers_; }
    /// Whoever migrates the database enters here, and stays for all the steps.
    [[nodiscard]] Gate& migrators() noexcept { return migrators_; }
    [[nodiscard]] SharedSyncs& syncs() noexcept { return syncs_; }

    /// Whether some resource of this process lets commits be seen before they are durable.
    std::atomic<bool> has_group_commits = false;

    /// Without WAL, readers and the writer wait for each other, which no gate sees. So the
    /// connections that are lent to transactions are listed here.
    void add_borrower(sqlite3* connection, const Context& context);
    void remove_borrower(sqlite3* connection) noexcept;
    /// A transaction of this thread that holds a lock through another connection than `waiting`.
    [[nodiscard]] std::optional<std::string> own_lock_holder(sqlite3* waiting);

private:
    struct Borrower {
        sqlite3* connection;
        const Context* context;
        std::uint64_t generation;
    };

    std::filesystem::path path_;
    std::string name_;
    Gate writers_{1, "SQLite's write lock"};
    Gate migrators_{1, "a migration of the database"};
    SharedSyncs syncs_;
    std::mutex mutex_;
    std::vector<Borrower> borrowers_;
};

}  // namespace jtx::detail::sqlite
