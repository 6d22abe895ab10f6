#include "sites.hpp"

#include <cstdlib>
#include <sstream>

#include <jtx/files.hpp>
#include <jtx/postgres.hpp>
#include <jtx/redis.hpp>
#include <jtx/sqlite.hpp>

namespace jtx::test {
namespace {

namespace fs = std::filesystem;
using Text = const std::string&;

constexpr const char* schema = "CREATE TABLE items(key TEXT PRIMARY KEY, value TEXT)";
// A machine that is busy with other tests must not turn a wait into an error.
constexpr std::chrono::seconds patience{30};

template <class R>
class SqlSite : public Site {
public:
    using Site::Site;

    std::optional<std::string> get(const TransactionView& tx, Text key) override {
        return tx.use(handle).template query_value<std::optional<std::string>>(
            "SELECT value FROM items WHERE key = $1", key);
    }
    void set(const TransactionView& tx, Text key, Text value) override {
        tx.use(handle).execute(upsert + "excluded.value", key, value);
    }
    void erase(const TransactionView& tx, Text key) override {
        tx.use(handle).execute("DELETE FROM items WHERE key = $1", key);
    }
    void append(const TransactionView& tx, Text key, Text text) override {
        tx.use(handle).execute(upsert + "items.value || excluded.value", key, text);
    }

protected:
    const std::string upsert =
        "INSERT INTO items VALUES ($1, $2) ON CONFLICT (key) DO UPDATE SET value = ";
    Handle<R> handle;
};

class SqliteSite final : public SqlSite<Sqlite> {
public:
    SqliteSite(Text site_name, const TempDir& folder)
        : SqlSite(site_name), path_(folder / (name + ".db")) {
        open().exec(schema);
    }

    void add_to(JtxTransactionManager& manager) override {
        handle = manager.add<Sqlite>(name, {.path = path_, .lock_timeout = patience});
    }
    [[nodiscard]] Contents contents() const override {
        const auto database = open();
        SQLite::Statement rows(database, "SELECT key, value FROM items");
        Contents found;
        while (rows.executeStep()) {
            found[rows.getColumn(0).getString()] = rows.getColumn(1).getString();
        }
        return found;
    }
    [[nodiscard]] std::size_t leftovers() const override {
        auto database = open();
        return database.tableExists("jtx_decisions")
                   ? database.execAndGet("SELECT count(*) FROM jtx_decisions").getUInt()
                   : 0;
    }

private:
    [[nodiscard]] SQLite::Database open() const {
        return {path_.string(), SQLite::OPEN_READWRITE | SQLite::OPEN_CREATE, 30'000};
    }
    fs::path path_;
};

class PostgresSite final : public SqlSite<Postgres> {
public:
    PostgresSite(Text site_name, const PostgresServer& server)
        : SqlSite(site_name), server_(server) {
        server.create_database(name);
        server.query(schema, name);
    }

    void add_to(JtxTransactionManager& manager) override {
        handle = manager.add<Postgres>(name, {.url = server_.url(name), .lock_timeout = patience});
    }
    [[nodiscard]] Contents contents() const override {
        std::istringstream rows(query("SELECT key, value FROM items"));
        Contents found;
        for (std::string key; std::getline(rows, key, '|');) {
            std::getline(rows, found[key]);
        }
        return found;
    }
    [[nodiscard]] std::size_t leftovers() const override {
        return std::stoul(query("SELECT count(*) FROM pg_prepared_xacts"));
    }

private:
    // One connection for each life of the server, since connecting takes longer than asking.
    std::string query(Text sql) const {
        if (std::exchange(connected_to_, server_.pid()) != server_.pid()) {
            client_.emplace(server_.url(name));
        }
        return client_->query(sql);
    }

    const PostgresServer& server_;
    mutable std::optional<PostgresClient> client_;
    mutable int connected_to_ = 0;
};

class FilesSite final : public Site {
public:
    FilesSite(Text site_name, const TempDir& folder) : Site(site_name), root_(folder / name) {}

    void add_to(JtxTransactionManager& manager) override {
        handle_ = manager.add<Files>(name, {.root = root_, .lock_timeout = patience});
    }
    std::optional<std::string> get(const TransactionView& tx, Text key) override {
        return tx.use(handle_).read(key);
    }
    void set(const TransactionView& tx, Text key, Text value) override {
        tx.use(handle_).write(key, value);
    }
    void erase(const TransactionView& tx, Text key) override { tx.use(handle_).remove(key); }
    void append(const TransactionView& tx, Text key, Text text) override {
        tx.use(handle_).append(key, text);
    }
    [[nodiscard]] Contents contents() const override {
        Contents found;
        for (const auto& path : files_in(root_)) {
            if (const auto key = path.lexically_relative(root_); *key.begin() != ".jtx") {
                found[key] = read_file(path).value();
            }
        }
        return found;
    }
    [[nodiscard]] std::size_t leftovers() const override {
        return files_in(root_ / ".jtx/stage").size();
    }

private:
    static std::vector<fs::path> files_in(const fs::path& folder) {
        std::vector<fs::path> files;
        std::error_code missing;
        for (const auto& entry : fs::recursive_directory_iterator(folder, missing)) {
            if (entry.is_regular_file()) {
                files.push_back(entry.path());
            }
        }
        return files;
    }

    fs::path root_;
    Handle<Files> handle_;
};

class RedisSite final : public Site {
public:
    RedisSite(Text site_name, const RedisServer& server) : Site(site_name), server_(server) {}

    void add_to(JtxTransactionManager& manager) override {
        handle_ = manager.add<Redis>(name, {.url = server_.url(), .lock_timeout = patience});
    }
    std::optional<std::string> get(const TransactionView& tx, Text key) override {
        return tx.use(handle_).get(key);
    }
    void set(const TransactionView& tx, Text key, Text value) override {
        tx.use(handle_).set(key, value);
    }
    void erase(const TransactionView& tx, Text key) override { tx.use(handle_).del(key); }
    void append(const TransactionView& tx, Text key, Text text) override {
        tx.use(handle_).append(key, text);
    }
    [[nodiscard]] Contents contents() const override {
        RedisClient client(server_.socket());
        const auto keys = client.command({"KEYS", "*"});
        Contents found;
        for (const auto& key : keys.elements) {
            if (!key.text.starts_with("jtx:")) {
                found[key.text] = client.command({"GET", key.text}).text;
            }
        }
        return found;
    }
    [[nodiscard]] std::size_t leftovers() const override {
        return server_.prepared_branches() + server_.held_keys();
    }

private:
    const RedisServer& server_;
    Handle<Redis> handle_;
};

}  // namespace

Mix::Mix(const std::string& kinds) {
    std::istringstream words(kinds);
    for (std::string kind; words >> kind;) {
        const auto name = kind.substr(0, kind.find('?')) + std::to_string(sites.size());
        if (kind.starts_with("sqlite")) {
            sites.push_back(std::make_unique<SqliteSite>(name, folder));
        } else if (kind.starts_with("files")) {
            sites.push_back(std::make_unique<FilesSite>(name, folder));
        } else if (kind.starts_with("redis")) {
            redis.push_back(std::make_unique<RedisServer>());
            sites.push_back(std::make_unique<RedisSite>(name, *redis.back()));
        } else {
            sites.push_back(
                std::make_unique<PostgresSite>(name, postgres ? *postgres : postgres.emplace()));
        }
        if (!kind.ends_with('?')) {
            used.push_back(sites.back().get());
        }
    }
}

std::unique_ptr<JtxTransactionManager> Mix::open(JtxTransactionManager::Options options) const {
    auto manager = std::make_unique<JtxTransactionManager>(std::move(options));
    for (const auto& site : sites) {
        site->add_to(*manager);
    }
    return manager;
}

std::size_t Mix::leftovers() const {
    std::size_t count = 0;
    for (const auto& site : sites) {
        count += site->leftovers();
    }
    return count;
}

long long from_environment(const char* name, long long otherwise) {
    const char* text = std::getenv(name);
    return text != nullptr ? std::stoll(text) : otherwise;
}

}  // namespace jtx::test
