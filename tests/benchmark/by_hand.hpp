#pragma once

#include <cstdint>
#include <filesystem>
#include <initializer_list>
#include <memory>
#include <string>
#include <string_view>

#include <SQLiteCpp/SQLiteCpp.h>

struct pg_conn;
struct redisContext;  // NOLINT(readability-identifier-naming): hiredis names it

// What programmers write without jtx: as durable, but not atomic across resources.

namespace jtx::bench {

inline constexpr auto insert_order = "INSERT INTO orders(item) VALUES (?)";

/// Creates a database in WAL mode with the table `orders`, and returns its path.
std::filesystem::path create_orders(const std::filesystem::path& path, int rows = 0);
std::int64_t count_orders(const std::filesystem::path& path);

/// Grows a database's write-ahead log to its full size, and keeps it so. That is the state of a
/// program that has run for a while: a sync of a log that is still growing costs more.
class GrownLog {
public:
    explicit GrownLog(const std::filesystem::path& path);

private:
    SQLite::Database database_;
};

/// SQLiteCpp as its own examples use it: a busy timeout, a transaction guard, and a statement that
/// is prepared for each use.
class UsualSqlite {
public:
    explicit UsualSqlite(const std::filesystem::path& path);

    /// Returns the row's id.
    std::int64_t insert(const char* item);

private:
    SQLite::Database database_;
};

/// One connection with its three statements prepared.
class SqliteByHand {
public:
    explicit SqliteByHand(const std::filesystem::path& path,
                          const std::string& synchronous = "FULL");

    /// BEGIN IMMEDIATE, INSERT, COMMIT. Returns the row's id.
    std::int64_t insert(const char* item);

private:
    SQLite::Database database_;
    SQLite::Statement begin_;
    SQLite::Statement insert_;
    SQLite::Statement commit_;
};

class RedisByHand {
public:
    using Command = std::initializer_list<std::string_view>;

    explicit RedisByHand(const std::filesystem::path& socket);

    /// One command in a round trip of its own.
    void command(Command command);
    /// MULTI, the commands and EXEC in one round trip.
    void multi(std::initializer_list<Command> commands);

private:
    void send(Command command);
    void receive();

    std::unique_ptr<redisContext, void (*)(redisContext*)> context_;
};

class FolderByHand {
public:
    explicit FolderByHand(const std::filesystem::path& path);
    FolderByHand(const FolderByHand&) = delete;
    FolderByHand& operator=(const FolderByHand&) = delete;
    ~FolderByHand();

    /// Write, fsync, rename, fsync of the folder. Threads may write different names at once.
    void write(const std::string& name, std::string_view bytes) const;

private:
    int folder_;
};

/// One connection with a prepared INSERT into `by_hand`.
class PostgresByHand {
public:
    explicit PostgresByHand(const std::string& url);

    /// BEGIN, INSERT, COMMIT.
    void insert(const char* item);

private:
    void run(const char* statement, const char* argument = nullptr);

    std::unique_ptr<pg_conn, void (*)(pg_conn*)> connection_;
};

}  // namespace jtx::bench
