#pragma once

#include <filesystem>
#include <memory>
#include <optional>
#include <string>

#include "child_process.hpp"
#include "temp_dir.hpp"

struct pg_conn;

namespace jtx::test {

/// A connection that bypasses jtx.
class PostgresClient {
public:
    explicit PostgresClient(const std::string& url);

    /// Runs statements, and returns the rows of the last: columns joined by '|', rows by '\n'.
    /// Throws std::runtime_error with the server's message.
    std::string query(const std::string& sql);

private:
    std::unique_ptr<pg_conn, void (*)(pg_conn*)> connection_;
};

/// A throwaway cluster on a private unix socket. It dies with the thread that started it.
class PostgresServer {
public:
    struct Options {
        int max_prepared_transactions = 16;
        /// `crash` loses nothing without it. A benchmark needs it.
        bool fsync = false;
        /// Makes it a standby that follows this server, until `SELECT pg_promote()`.
        const PostgresServer* primary = nullptr;
    };

    PostgresServer() : PostgresServer(Options{}) {}
    explicit PostgresServer(Options options);
    PostgresServer(const PostgresServer&) = delete;
    PostgresServer& operator=(const PostgresServer&) = delete;
    ~PostgresServer();

    /// The path of one of the server's programs, such as psql.
    static std::string program(const std::string& name);

    [[nodiscard]] std::string url(const std::string& database = "postgres") const;
    void create_database(const std::string& name) const;
    /// PostgresClient::query, on a connection of its own.
    std::string query(const std::string& sql, const std::string& database = "postgres") const;

    /// Ends all of the server's processes with no checkpoint.
    void crash();
    /// Crashes the server if it runs, starts it, and waits until it takes connections.
    void restart();
    /// The same, as a standby that follows nobody, until `SELECT pg_promote()`.
    void restart_as_standby();
    [[nodiscard]] std::string log() const { return read_file(folder_ / "log").value_or(""); }
    [[nodiscard]] int pid() const { return process_.value().pid(); }

    [[nodiscard]] std::filesystem::path socket() const { return folder_ / ".s.PGSQL.5432"; }

private:
    Options options_;
    TempDir folder_;
    int owner_;
    std::optional<ChildProcess> process_;
};

/// PgBouncer in transaction mode, in front of a server, on a private unix socket. It takes turns
/// among its backends, so that a client meets another one in each transaction.
class PostgresPooler {
public:
    /// `backends` is the most that it opens for each database.
    PostgresPooler(const PostgresServer& server, int backends);

    [[nodiscard]] std::string url(const std::string& database = "postgres") const;
    /// The part of the url that leads to the pooler.
    [[nodiscard]] std::string address() const;

private:
    TempDir folder_;
    std::optional<ChildProcess> process_;
};

}  // namespace jtx::test
