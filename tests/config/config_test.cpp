#include <cstdlib>
#include <filesystem>
#include <string>
#include <utility>
#include <vector>

#include <gmock/gmock.h>

#include <jtx/config.hpp>
#include <jtx/files.hpp>
#include <jtx/postgres.hpp>
#include <jtx/redis.hpp>
#include <jtx/sqlite.hpp>

#include "support/child_process.hpp"
#include "support/postgres_server.hpp"
#include "support/redis_server.hpp"

namespace jtx::test {
namespace {

namespace fs = std::filesystem;
using testing::AllOf;
using testing::HasSubstr;
using testing::Not;
using testing::ThrowsMessage;

class Config : public testing::Test {
protected:
    void load(const std::string& text) { load(text, manager); }
    void load(const std::string& text, JtxTransactionManager& target) {
        write_file(file, text);
        configure(target, file);
    }

    TempDir folder;
    fs::path file = folder / "my shop" / "jtx.json";
    JtxTransactionManager manager;
};

TEST_F(Config, FillsAManagerAndOpensNothing) {
    const RedisServer redis;
    const PostgresServer postgres;
    postgres.query("CREATE SCHEMA kept; CREATE TABLE items (id integer)");
    ::setenv("JTX_TEST_SOCKET", redis.socket().c_str(), 1);
    ::setenv("JTX_TEST_PG", postgres.url().c_str(), 1);
    load(R"({"version": 1, "resources": {
        "db": {"type": "sqlite", "path": "shop.db", "pool_size": 2, "lock_timeout": 100,
               "journal_mode": "rollback", "synchronous": "NORMAL", "foreign_keys": false,
               "create": true, "statement_cache_size": 4},
        "docs": {"type": "files", "root": "$${a}/$b", "lock_timeout": "1s", "allow_links_out": true},
        "queue": {"type": "redis", "url": "unix://${JTX_TEST_SOCKET}", "pool_size": 1,
                  "lock_timeout": "250ms", "connect_timeout": "1 min", "command_timeout": "9s",
                  "key_prefix": "shop:", "max_writes": 1, "max_bytes": 1000,
                  "wait_for_replicas": 0, "replica_timeout": "2s"},
        "pg": {"type": "PostgreSQL", "url": "${JTX_TEST_PG}", "pool_size": 1, "lock_timeout": "2min",
               "connect_timeout": "9s", "command_timeout": "9s", "claim_timeout": "9s",
               "schema": "kept"}}})");
    EXPECT_EQ(std::distance(fs::directory_iterator(file.parent_path()), {}), 1);

    manager.run([&](Transaction& tx) {
        const auto db = tx.use(manager.find<Sqlite>("db"));
        db.execute("CREATE TABLE items (id)");
        EXPECT_EQ(db.query_value<int>("SELECT * FROM pragma_synchronous"), 1);
        EXPECT_EQ(db.query_value<int>("SELECT * FROM pragma_foreign_keys"), 0);
        const auto pg = tx.use(manager.find<Postgres>("pg"));
        pg.execute("INSERT INTO items VALUES (1)");
        EXPECT_EQ(pg.query_value<std::string>("SHOW lock_timeout"), "2min");
        EXPECT_FALSE(fs::exists(file.parent_path() / "shop.db-wal"));
        tx.use(manager.find<Files>("docs")).write("1.txt", "one");
        const auto queue = tx.use(manager.find<Redis>("queue"));
        queue.set("k", "v");
        EXPECT_THROW(queue.set("second", "write"), UsageError);
    });
    EXPECT_TRUE(fs::exists(file.parent_path() / "shop.db"));
    EXPECT_EQ(read_file(file.parent_path() / "${a}" / "$b" / "1.txt"), "one");
    EXPECT_EQ(redis.get("k"), "v");
    EXPECT_THAT(redis.texts({"KEYS", "shop:*"}), Not(testing::IsEmpty()));
    EXPECT_EQ(postgres.query("SELECT count(*) FROM kept.jtx_identity, items"), "1");
    EXPECT_THROW(static_cast<void>(manager.find<Files>("db")), UsageError);
}

TEST_F(Config, SetsTheManagerOptionsThatItGivesAndKeepsTheRest) {
    manager.set_options({.ignore_scopes = true, .observer = Counters()});
    load(R"({"resources": {}, "manager": {"atomicity": "Required", "validate_joins": true,
        "max_resources_per_transaction": 2.0, "single_resource": true, "node": "web-1"}})");
    const auto& options = manager.options();
    EXPECT_EQ(options.atomicity, Atomicity::required);
    EXPECT_EQ(options.max_resources_per_transaction, 2);
    EXPECT_EQ(options.node, "web-1");
    EXPECT_TRUE(options.validate_joins && options.single_resource);
    EXPECT_TRUE(options.ignore_scopes && options.observer);

    load(R"({"resources": {}, "manager": {"max_resources_per_transaction": null}})");
    EXPECT_EQ(manager.options().max_resources_per_transaction, std::nullopt);
}

TEST_F(Config, PathsAreRelativeToTheFile) {
    write_file(file, R"({"resources": {"near": {"type": "files", "root": "../up"},
        "far": {"type": "files", "root": ")" +
                         (folder / "absolute").string() + R"("},
        "memory": {"type": "sqlite", "path": ":memory:"}}})");
    const auto start = fs::current_path();
    fs::current_path(folder.path());
    configure(manager, "my shop/jtx.json");
    fs::current_path(start);

    manager.run([&](Transaction& tx) {
        tx.use(manager.find<Files>("near")).write("a", "near");
        tx.use(manager.find<Files>("far")).write("a", "far");
    });
    manager.run([&](Transaction& tx) {
        tx.use(manager.find<Sqlite>("memory")).execute("CREATE TABLE t (a)");
    });
    EXPECT_EQ(read_file(folder / "up" / "a"), "near");
    EXPECT_EQ(read_file(folder / "absolute" / "a"), "far");
    EXPECT_FALSE(fs::exists(file.parent_path() / ":memory:"));
}

TEST_F(Config, DoesNotTakeAUriForAFileName) {
    write_file(file, R"({"resources": {"db": {"type": "sqlite", "path": "file:a.db?mode=ro"}}})");
    EXPECT_THROW(configure(manager, file), UsageError);
}

TEST_F(Config, ReadsTheFileHoweverItWasSaved) {
    const auto utf16 = [](std::u16string_view text, bool big_endian) {
        std::string bytes;
        for (const char16_t unit : text) {
            bytes += static_cast<char>(big_endian ? unit >> 8 : unit);
            bytes += static_cast<char>(big_endian ? unit : unit >> 8);
        }
        return bytes;
    };
    const std::string clean = R"({"resources": {"é": {"type": "files", "root": "żółć"}}})";
    const std::u16string wide = uR"({"resources": {"é": {"type": "files", "root": "żółć"}}})";
    for (const std::string& text :
         {"\xEF\xBB\xBF" + clean, utf16(u"\uFEFF" + wide, false), utf16(u"\uFEFF" + wide, true),
          utf16(wide, false),
          std::string("// The shop\r\n{\"resources\": /* all */ {\r\n"
                      "\"é\": {\"type\": \"FILES\", \"root\": \"żółć\"}}}\r\n")}) {
        JtxTransactionManager fresh;
        load(text, fresh);
        fresh.run([&](Transaction& tx) { tx.use(fresh.find<Files>("é")).write("a", text); });
        EXPECT_EQ(read_file(file.parent_path() / "żółć" / "a"), text);
    }
}

TEST_F(Config, AFaultIsNamedWithItsPlaceAndChangesNothing) {
    ::setenv("JTX_TEST_SECRET", "hunter2", 1);
    const auto with = [](const std::string& resource) {
        return R"({"manager": {"node": "changed"}, "resources": {
            "first": {"type": "files", "root": "a"}, "db": )" +
               resource + "}}";
    };
    const auto sqlite = [&](const std::string& option) {
        return with(R"({"type": "sqlite", "path": "a.db", )" + option + "}");
    };
    const std::vector<std::pair<std::string, std::string>> faults{
        {"", "line 1"},
        {"{\n\"resources\": {\n\"hunter2\n}", "line 3"},
        {"[]", "must hold an object"},
        {"{}", "resources is missing"},
        {R"({"resource": {}})", "resource is an unknown key"},
        {R"({"resources": [{"a": 1}]})", "resources must be an object, not an array"},
        {R"({"version": 2, "new": 1})", "version is 2"},
        {R"({"resources": {}, "resources": {}})", "resources is repeated"},
        {R"({"resources": {}, "manager": {"node": "a b"}})", "manager: "},
        {R"({"resources": {}, "manager": {"atomicity": "always"}})", "manager.atomicity must be"},
        {R"({"resources": {"my db": null}})", R"(resources."my db" must be an object, not null)"},
        {with("{}, \"db\": {}"), "resources.db is repeated"},
        {with("{}"), "resources.db.type is missing"},
        {with(R"({"type": "mysql"})"), R"(postgresql, not "mysql")"},
        {with(R"({"type": "${JTX_TEST_SECRET}"})"), "resources.db.type must be one of"},
        {with(R"({"type": "sqlite"})"), "resources.db.path is missing"},
        {with(R"({"type": "sqlite", "pth": "a"})"), "resources.db.pth is an unknown key"},
        {with(R"({"type": "files", "root": ""})"), "resources.db.root is empty"},
        {with(R"({"type": "files", "root": "a\u0000b"})"), "resources.db.root holds a NUL"},
        {with(R"({"type": "redis", "url": "${JTX_TEST_UNSET}"})"), "JTX_TEST_UNSET, which is not"},
        {with(R"({"type": "redis", "url": "redis://:${hunter2@a"})"), "resources.db.url has a ${"},
        {with(R"({"type": "redis", "url": "http://:${JTX_TEST_SECRET}@a"})"), "resources.db: "},
        {sqlite(R"("path": "b.db")"), "resources.db.path is repeated"},
        {sqlite(R"("pool_size": "8")"), "resources.db.pool_size must be a whole number"},
        {sqlite(R"("pool_size": -1)"), "resources.db.pool_size must be a whole number"},
        {sqlite(R"("pool_size": 1.5)"), "resources.db.pool_size must be a whole number"},
        {sqlite(R"("pool_size": 0)"), "resources.db: "},
        {sqlite(R"("create": "yes")"), "resources.db.create must be true or false, not a string"},
        {sqlite(R"("lock_timeout": "5")"), "resources.db.lock_timeout must be"},
        {sqlite(R"("lock_timeout": 18446744073709551615)"), "resources.db.lock_timeout must be"},
        {std::string(100000, '['), "deeper than 256"},
        {"{}" + std::string(1 << 20, ' '), "1 MiB"},
    };
    for (const auto& fault : faults) {
        EXPECT_THAT([&] { load(fault.first); },
                    ThrowsMessage<UsageError>(AllOf(HasSubstr("jtx.json"), HasSubstr(fault.second),
                                                    Not(HasSubstr("hunter2")))));
    }
    EXPECT_THAT([&] { configure(manager, folder / "missing.json"); },
                ThrowsMessage<UsageError>(HasSubstr("No such file")));
    EXPECT_THAT([&] { configure(manager, folder.path()); },
                ThrowsMessage<UsageError>(HasSubstr("Is a directory")));
    EXPECT_EQ(manager.options().node, "");
    EXPECT_THROW(static_cast<void>(manager.find<Files>("first")), UsageError);
}

TEST_F(Config, AppliesNothingOfAFileThatClashesWithTheManager) {
    manager.add<Files>("taken", {.root = folder / "taken"});
    EXPECT_THAT(
        [&] {
            load(R"({"manager": {"node": "web"}, "resources": {
            "free": {"type": "files", "root": "a"}, "taken": {"type": "files", "root": "b"}}})");
        },
        ThrowsMessage<UsageError>(HasSubstr("resources.taken")));
    EXPECT_THROW(load(R"({"manager": {"single_resource": true},
                          "resources": {"free": {"type": "files", "root": "a"}}})"),
                 UsageError);
    EXPECT_THAT(manager.resource_names(), testing::ElementsAre("taken"));
    EXPECT_EQ(manager.options().node, "");
    EXPECT_FALSE(manager.options().single_resource);
}

TEST_F(Config, TakesATildeForTheHomeFolderUnlessDataIsBesideTheFile) {
    ChildProcess child([&] {
        std::vector<std::string> warnings;
        manager.set_options(
            {.on_error = [&](const Error& warning) { warnings.emplace_back(warning.what()); }});
        ::setenv("HOME", (folder / "home").c_str(), 1);
        write_file(file.parent_path() / "~/old/a", "kept");
        load(R"({"resources": {"new": {"type": "files", "root": "~/new"},
                               "old": {"type": "files", "root": "~/old"}}})");
        manager.run([&](Transaction& tx) {
            tx.use(manager.find<Files>("new")).write("a", "at home");
            EXPECT_EQ(tx.use(manager.find<Files>("old")).read("a"), "kept");
        });
        EXPECT_EQ(read_file(folder / "home/new/a"), "at home");
        EXPECT_THAT(warnings, testing::ElementsAre(HasSubstr("resources.old.root")));

        EXPECT_THAT([&] { load(R"({"resources": {"b": {"type": "files", "root": "~ann/b"}}})"); },
                    ThrowsMessage<UsageError>(HasSubstr("resources.b.root")));
        ::unsetenv("HOME");
        EXPECT_THAT([&] { load(R"({"resources": {"b": {"type": "sqlite", "path": "~/b"}}})"); },
                    ThrowsMessage<UsageError>(HasSubstr("${HOME}")));
    });
    EXPECT_EQ(child.wait(), 0);
}

}  // namespace
}  // namespace jtx::test
