#include <filesystem>
#include <string>
#include <vector>

#include <jtx/config.hpp>
#include <jtx/files.hpp>
#include <jtx/redis.hpp>
#include <jtx/sqlite.hpp>
#include <jtx/version.hpp>

#include "program.hpp"
#include "support/redis_server.hpp"

namespace jtx::test {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;

class Jtxctl : public testing::Test {
protected:
    Jtxctl() { write_file(config, settings.dump()); }

    Ended jtxctl(std::vector<std::string> arguments) const {
        arguments.insert(arguments.begin(), {JTX_JTXCTL, "--config", config});
        return run_program(arguments);
    }
    [[nodiscard]] json in_doubt() const {
        return json::parse(jtxctl({"status", "--json"}).output).at("in_doubt");
    }

    /// Places an order in a program that dies after that step on that resource.
    void die_after(EventKind kind, std::string_view resource) const {
        ChildProcess child([&] {
            JtxTransactionManager manager({.node = "web-1", .observer = [&](const Event& event) {
                                               if (event.kind == kind &&
                                                   event.resource == resource) {
                                                   crash();
                                               }
                                           }});
            configure(manager, config);
            manager.run([&](Transaction& tx) {
                tx.use(manager.find<Sqlite>("db")).execute("CREATE TABLE orders (id)");
                tx.use(manager.find<Files>("docs")).write("1.json", "invoice");
                tx.use(manager.find<Redis>("queue")).rpush("to-ship", "1");
            });
        });
        ASSERT_EQ(child.wait(), ChildProcess::killed);
    }

    TempDir folder;
    RedisServer redis;
    fs::path config = folder / "shop.json";
    json settings{{"resources",
                   {{"db", {{"type", "sqlite"}, {"path", "shop.db"}}},
                    {"docs", {{"type", "files"}, {"root", "invoices"}}},
                    {"queue", {{"type", "redis"}, {"url", redis.url()}}}}}};
};

TEST_F(Jtxctl, StatusOfResourcesNeverUsedCreatesNothing) {
    EXPECT_THAT(jtxctl({"status"}), exits_with(0, "Nothing is in doubt"));
    EXPECT_EQ(in_doubt(), json::array());
    EXPECT_THAT(jtxctl({"recover"}), exits_with(0, "Nothing is in doubt"));
    EXPECT_EQ(std::distance(fs::directory_iterator(folder.path()), {}), 1);
    EXPECT_EQ(redis.integer({"DBSIZE"}), 0);
}

TEST_F(Jtxctl, ShowsAndRecoversWhatACrashLeft) {
    die_after(EventKind::commit, "db");
    EXPECT_THAT(jtxctl({"status"}), exits_with(1, "Run recover"));
    const auto branches = in_doubt();
    ASSERT_EQ(branches.size(), 2);
    EXPECT_EQ(branches[0]["decider"], "db");
    EXPECT_EQ(branches[0]["node"], "web-1");
    EXPECT_EQ(branches[0]["verdict"], "commit");
    EXPECT_THAT(jtxctl({"resolve", branches[0]["transaction"], "rollback"}), exits_with(2));
    EXPECT_EQ(read_file(folder / "invoices/1.json"), std::nullopt);

    redis.kill();
    EXPECT_THAT(jtxctl({"recover"}), exits_with(1, "queue"));
    EXPECT_EQ(read_file(folder / "invoices/1.json"), "invoice");
    redis.restart();
    EXPECT_THAT(jtxctl({"recover"}), exits_with(0, "committed"));
    EXPECT_THAT(redis.list("to-ship"), testing::ElementsAre("1"));
    EXPECT_THAT(jtxctl({"status"}), exits_with(0));
}

TEST_F(Jtxctl, ResolvesATransactionWhoseDeciderIsGone) {
    die_after(EventKind::prepare, "queue");
    for (const char* name : {"shop.db", "shop.db-wal", "shop.db-shm"}) {
        fs::remove(folder / name);
    }
    const std::string id = in_doubt().at(0).at("transaction");
    EXPECT_THAT(jtxctl({"recover"}), exits_with(1, "resolve " + id));
    EXPECT_THAT(jtxctl({"resolve", id, "commit"}), exits_with(0, "That transaction is settled"));
    EXPECT_EQ(read_file(folder / "invoices/1.json"), "invoice");
    EXPECT_THAT(redis.list("to-ship"), testing::ElementsAre("1"));
    EXPECT_THAT(jtxctl({"resolve", id, "commit"}), exits_with(2, "no resource holds"));
}

TEST_F(Jtxctl, ListsAndReleasesAJobThatWaitsForAMissingRoot) {
    die_after(EventKind::commit, "db");
    settings["resources"].erase("docs");
    write_file(config, settings.dump());
    const std::string id = in_doubt().at(0).at("transaction");
    EXPECT_THAT(jtxctl({"status"}), exits_with(1, "waits for an earlier branch"));
    EXPECT_THAT(jtxctl({"recover"}), exits_with(1, "resolve " + id + " commit"));
    EXPECT_THAT(jtxctl({"resolve", id, "commit"}), exits_with(0, "committed"));
    EXPECT_THAT(redis.list("to-ship"), testing::ElementsAre("1"));
}

TEST_F(Jtxctl, RenewsAnIdentityThatNothingNeeds) {
    die_after(EventKind::commit, "db");
    EXPECT_THAT(jtxctl({"renew", "db"}), exits_with(2, "run recovery first"));
    EXPECT_THAT(jtxctl({"recover"}), exits_with(0));
    EXPECT_THAT(jtxctl({"renew", "db"}), exits_with(0, "now has the identity"));
    EXPECT_THAT(jtxctl({"--json", "renew", "docs"}), exits_with(0, R"("identity":)"));
    EXPECT_THAT(jtxctl({"renew", "nothing"}), exits_with(2, "no resource named"));
}

TEST_F(Jtxctl, ExplainsItselfAndRefusesBadInput) {
    EXPECT_THAT(run_program({JTX_JTXCTL, "--help"}), exits_with(0, "Exit codes"));
    EXPECT_THAT(run_program({JTX_JTXCTL, "--version"}), exits_with(0, std::string(version())));
    EXPECT_THAT(run_program({JTX_JTXCTL, "status"}), exits_with(2, "--config"));
    EXPECT_THAT(jtxctl({}), exits_with(2));
    EXPECT_THAT(jtxctl({"resolve", "12", "commit"}), exits_with(2, "32 hex digits"));
    EXPECT_THAT(jtxctl({"resolve", std::string(32, '0'), "maybe"}), exits_with(2, "maybe"));
    write_file(config, R"({"resources": {"db": {"type": "sqlite", "pth": "a"}}})");
    EXPECT_THAT(jtxctl({"status"}), exits_with(2, "resources.db.pth"));
    EXPECT_THAT(jtxctl({"--json", "status"}), exits_with(2, R"("error":)"));
}

}  // namespace
}  // namespace jtx::test
