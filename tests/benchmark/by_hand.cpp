#include "by_hand.hpp"

#include <array>
#include <cerrno>
#include <stdexcept>
#include <system_error>

#include <fcntl.h>
#include <hiredis/hiredis.h>
#include <libpq-fe.h>
#include <unistd.h>

namespace jtx::bench {
namespace {

constexpr int busy_timeout_ms = 5000;

template <class Result>
Result checked(Result result) {
    if (result < 0) {
        throw std::system_error(errno, std::generic_category());
    }
    return result;
}

void run_once(SQLite::Statement& statement) {
    statement.tryReset();
    statement.exec();
}

void check_postgres(PGconn* connection, PGresult* result) {
    const bool succeeded = PQresultStatus(result) == PGRES_COMMAND_OK;
    PQclear(result);
    if (!succeeded) {
        throw std::runtime_error(PQerrorMessage(connection));
    }
}

}  // namespace

std::filesystem::path create_orders(const std::filesystem::path& path, int rows) {
    SQLite::Database database(path, SQLite::OPEN_READWRITE | SQLite::OPEN_CREATE);
    database.exec(
        "CREATE TABLE orders(id INTEGER PRIMARY KEY, item TEXT NOT NULL);"
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) "
        "INSERT INTO orders(item) SELECT 'lamp' FROM n LIMIT " +
        std::to_string(rows) + "; PRAGMA journal_mode = WAL");
    return path;
}

std::int64_t count_orders(const std::filesystem::path& path) {
    return SQLite::Database(path, SQLite::OPEN_READWRITE)
        .execAndGet("SELECT count(*) FROM orders")
        .getInt64();
}

GrownLog::GrownLog(const std::filesystem::path& path) : database_(path, SQLite::OPEN_READWRITE) {
    // SQLite starts its log over after 1,000 pages of 4 KiB.
    database_.exec("CREATE TABLE filler AS SELECT randomblob(4500000); DROP TABLE filler");
}

UsualSqlite::UsualSqlite(const std::filesystem::path& path)
    : database_(path, SQLite::OPEN_READWRITE, busy_timeout_ms) {}

std::int64_t UsualSqlite::insert(const char* item) {
    SQLite::Transaction transaction(database_);
    SQLite::Statement statement(database_, insert_order);
    statement.bind(1, item);
    statement.exec();
    transaction.commit();
    return database_.getLastInsertRowid();
}

SqliteByHand::SqliteByHand(const std::filesystem::path& path, const std::string& synchronous)
    : database_(path, SQLite::OPEN_READWRITE | SQLite::OPEN_NOMUTEX, busy_timeout_ms),
      begin_(database_, "BEGIN IMMEDIATE"),
      insert_(database_, insert_order),
      commit_(database_, "COMMIT") {
    database_.exec("PRAGMA foreign_keys = ON; PRAGMA synchronous = " + synchronous);
}

std::int64_t SqliteByHand::insert(const char* item) {
    run_once(begin_);
    insert_.tryReset();
    insert_.bindNoCopy(1, item);
    insert_.exec();
    run_once(commit_);
    return database_.getLastInsertRowid();
}

RedisByHand::RedisByHand(const std::filesystem::path& socket)
    : context_(redisConnectUnix(socket.c_str()), &redisFree) {
    if (!context_ || context_->err != 0) {
        throw std::runtime_error("cannot connect to Redis");
    }
}

void RedisByHand::command(Command command) {
    send(command);
    receive();
}

void RedisByHand::multi(std::initializer_list<Command> commands) {
    send({"MULTI"});
    for (const auto& command : commands) {
        send(command);
    }
    send({"EXEC"});
    for (std::size_t reply = 0; reply < commands.size() + 2; ++reply) {
        receive();
    }
}

void RedisByHand::send(Command command) {
    std::array<const char*, 4> words{};
    std::array<std::size_t, 4> sizes{};
    std::size_t count = 0;
    for (const auto word : command) {
        words.at(count) = word.data();
        sizes.at(count++) = word.size();
    }
    redisAppendCommandArgv(context_.get(), static_cast<int>(count), words.data(), sizes.data());
}

void RedisByHand::receive() {
    void* reply = nullptr;
    const bool succeeded = redisGetReply(context_.get(), &reply) == REDIS_OK &&
                           static_cast<redisReply*>(reply)->type != REDIS_REPLY_ERROR;
    freeReplyObject(reply);
    if (!succeeded) {
        throw std::runtime_error("a Redis command failed");
    }
}

FolderByHand::FolderByHand(const std::filesystem::path& path) {
    std::filesystem::create_directories(path);
    folder_ = checked(::open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
}

FolderByHand::~FolderByHand() {
    ::close(folder_);
}

void FolderByHand::write(const std::string& name, std::string_view bytes) const {
    const auto draft = name + ".draft";
    const int file =
        checked(::openat(folder_, draft.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666));
    checked(::write(file, bytes.data(), bytes.size()));
    checked(::fsync(file));
    checked(::close(file));
    checked(::renameat(folder_, draft.c_str(), folder_, name.c_str()));
    checked(::fsync(folder_));
}

PostgresByHand::PostgresByHand(const std::string& url)
    : connection_(PQconnectdb(url.c_str()), &PQfinish) {
    for (const auto& [name, sql] : {std::pair("begin", "BEGIN"), std::pair("commit", "COMMIT"),
                                    std::pair("insert", "INSERT INTO by_hand(item) VALUES ($1)")}) {
        check_postgres(connection_.get(), PQprepare(connection_.get(), name, sql, 0, nullptr));
    }
}

void PostgresByHand::insert(const char* item) {
    run("begin");
    run("insert", item);
    run("commit");
}

void PostgresByHand::run(const char* statement, const char* argument) {
    check_postgres(connection_.get(),
                   PQexecPrepared(connection_.get(), statement, argument != nullptr ? 1 : 0,
                                  &argument, nullptr, nullptr, 0));
}

}  // namespace jtx::bench
