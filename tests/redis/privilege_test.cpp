// jtx as a user who has exactly the rights that the manual prints.

#include <iterator>

#include "replication.hpp"

namespace jtx::test {
namespace {

const std::string shop_login = "?user=shop&password=PASSWORD";

/// Runs the lines that follow the comment with this beginning in the manual.
void grant(const RedisServer& server, const std::string& comment) {
    const auto manual = read_file(JTX_HOSTED_SERVERS_PAGE).value();
    std::istringstream lines(manual.substr(manual.find("\n# " + comment) + 1));
    std::string line;
    for (std::getline(lines, line); std::getline(lines, line) && line.starts_with("ACL ");) {
        std::istringstream words(line);
        server.command({std::istream_iterator<std::string>(words), {}});
    }
}

class Privileges : public Prepared {
protected:
    Privileges() { grant(server, "Always"); }

    static void enqueue(const Redis::Access& redis) { redis.lpush("shop:jobs", "job"); }

    std::string url = server.url() + shop_login;
};

TEST_F(Privileges, AreEnoughToCommitAndToRecover) {
    for (const auto moment : {After::prepare, After::decision}) {
        ChildProcess child([&] {
            auto shop = open(url);
            shop.once(moment, crash);
            shop.order(enqueue);
        });
        ASSERT_EQ(child.wait(), ChildProcess::killed);
        EXPECT_THAT(open(url).manager.recover().in_doubt, IsEmpty());
    }
    auto shop = open(url);
    shop.once(After::decision, [&] { open(url).manager.recover(); });
    shop.order(enqueue);
    on_threads(4, 20, [&] { shop.order(enqueue); });
    shop.run([](const auto& redis) {
        redis.set("shop:length", redis.llen("shop:jobs"));
        redis.mget({"shop:a", "shop:b"});
    });
    EXPECT_EQ(server.get("shop:length"), "82");
    EXPECT_EQ(server.prepared_branches(), 0);
    EXPECT_THAT(shop.reports(), IsEmpty());
    EXPECT_EQ(code_of([&] { shop.order([](const auto& redis) { redis.set("theirs", 1); }); }),
              "NOPERM");
}

TEST_F(Privileges, ForWorkersAreEnoughToWaitToTakeOverAndToSetAside) {
    grant(server, "For blpop");
    grant(server, "For take");
    grant(server, "Recommended");
    auto shop = open(url);
    const RedisQueue queue{.stream = "shop:work",
                           .take_over_after = 1ms,
                           .max_deliveries = 2,
                           .remove_when_done = true};
    const auto take = [&](bool commits) {
        std::this_thread::sleep_for(3ms);
        auto tx = shop.manager.request();
        const auto job = tx.use(shop.queue).take(queue, 30ms);
        tx.use(shop.db).execute("INSERT INTO orders DEFAULT VALUES");
        if (commits) {
            tx.commit();
        }
        return job ? job->deliveries : 0;
    };
    shop.run([](const auto& redis) { EXPECT_FALSE(redis.blpop("shop:jobs", 30ms)); });
    shop.order(enqueue);
    shop.run([](const auto& redis) { EXPECT_EQ(redis.blpop("shop:jobs", 1h), "job"); });
    for (const bool commits : {true, false}) {
        shop.order([](const auto& redis) { redis.xadd("shop:work", {{"n", 1}}); });
        EXPECT_EQ(take(false), 1);
        EXPECT_EQ(take(commits), 2);
        EXPECT_EQ(take(true), 0);
    }
    EXPECT_EQ(server.integer({"XLEN", "shop:work:failed"}), 1);
    EXPECT_THAT(server.command({"ACL", "LOG"}).elements, IsEmpty());
}

TEST_F(Privileges, ForRawCommandsAndAnotherDatabaseAreEnough) {
    grant(server, "For raw");
    grant(server, "For a database");
    Program({.url = url + "&db=2"}).run([](const auto& redis) {
        redis.command("SET", "shop:raw", redis.command("EXISTS", "shop:raw").integer);
    });
    EXPECT_THAT(server.text({"INFO", "keyspace"}).value(), HasSubstr("db2:keys=1"));
}

TEST_F(Privileges, ForSentinelsAreEnough) {
    const Node primary;
    const auto port = free_port();
    const RedisServer sentinel({"--port", port, "--bind", "127.0.0.1", "--sentinel"},
                               "sentinel monitor main 127.0.0.1 " + primary.port + " 1\n");
    grant(sentinel, "On each sentinel");
    Program watcher({.url = "redis+sentinel://127.0.0.1:" + port +
                            "/main?sentinel_user=shop&sentinel_password=PASSWORD"});
    watcher.run(enqueue);
    std::this_thread::sleep_for(2100ms);
    watcher.run(enqueue);
    EXPECT_EQ(primary.server.integer({"LLEN", "shop:jobs"}), 2);
    EXPECT_THAT(sentinel.command({"ACL", "LOG"}).elements, IsEmpty());
}

TEST_F(Replicated, ThePrivilegesToWaitForReplicasAreEnough) {
    grant(first.server, "Always");
    grant(first.server, "For wait_for_replicas");
    auto shop = open({.url = "redis://" + first.address() + shop_login,
                      .wait_for_replicas = 1,
                      .replica_timeout = 1min});
    shop.order([](const auto& redis) { redis.set("shop:a", 1); });
    EXPECT_EQ(second.server.get("shop:a"), "1");
    EXPECT_THAT(shop.manager.recover().in_doubt, IsEmpty());
}

}  // namespace
}  // namespace jtx::test
