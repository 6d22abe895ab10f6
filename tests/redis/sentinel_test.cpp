// Finding the primary through real sentinels, and following it when it is deposed or killed.

#include <algorithm>
#include <atomic>
#include <set>

#include "replication.hpp"

namespace jtx::test {
namespace {

class Sentinels : public Replicated {
protected:
    void SetUp() override {
        Replicated::SetUp();
        sentinel.emplace(
            std::vector<std::string>{"--port", port, "--bind", "127.0.0.1", "--sentinel"},
            "sentinel monitor main 127.0.0.1 " + first.port +
                " 1\nsentinel down-after-milliseconds main 1000\n"
                "sentinel failover-timeout main 3000\n");
    }

    /// The first sentinel of the url is down.
    [[nodiscard]] std::string url(const std::string& name = "main") const {
        return "redis+sentinel://127.0.0.1:" + free_port() + ",127.0.0.1:" + port + "/" + name;
    }
    void await_replica() {
        ASSERT_TRUE(eventually([&] {
            const auto replicas = sentinel->command({"SENTINEL", "REPLICAS", "main"}).elements;
            return !replicas.empty() &&
                   std::ranges::count(replicas[0].elements, "ok", &RedisReply::text) == 1;
        }));
    }
    void await_switch() {
        ASSERT_TRUE(eventually([&] {
            return sentinel->texts({"SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main"})[1] ==
                   second.port;
        }));
    }

    struct Tally {
        std::set<std::string> rows;
        std::multiset<std::string> jobs;
        std::set<std::string> acknowledged;
    };

    /// Kills the primary while four threads place orders, and goes on with the promoted server.
    /// `before_kill` gets to run while they do.
    Tally kill_primary_under_load(std::size_t replicas, const std::function<void()>& before_kill) {
        await_replica();
        auto shop = open({.url = url(), .wait_for_replicas = replicas, .replica_timeout = 200ms});
        Tally tally;
        std::mutex mutex;
        std::atomic<int> next = 0;
        const auto place_orders = [&](const std::stop_token& stop) {
            while (!stop.stop_requested()) {
                const auto id = std::to_string(++next);
                try {
                    shop.manager.run([&](Transaction& tx) {
                        tx.use(shop.db).execute("INSERT INTO orders VALUES (?)", id);
                        tx.use(shop.queue).rpush("jobs", id);
                    });
                    const std::lock_guard lock(mutex);
                    tally.acknowledged.insert(id);
                } catch (const Error&) {
                    std::this_thread::sleep_for(10ms);
                }
            }
        };
        const auto await_more_orders = [&] {
            const auto placed = [&] {
                const std::lock_guard lock(mutex);
                return tally.acknowledged.size();
            };
            EXPECT_TRUE(eventually([&, before = placed()] { return placed() > before + 100; }));
        };
        {
            const std::array threads{std::jthread(place_orders), std::jthread(place_orders),
                                     std::jthread(place_orders), std::jthread(place_orders)};
            await_more_orders();
            before_kill();
            first.server.kill();
            await_switch();
            third.server.command({"REPLICAOF", "127.0.0.1", second.port});
            await_more_orders();
        }
        EXPECT_TRUE(eventually([&] { return shop.manager.recover().in_doubt.empty(); }));
        EXPECT_EQ(second.server.prepared_branches(), 0);
        const auto jobs = second.server.list("jobs");
        tally.jobs = {jobs.begin(), jobs.end()};
        shop.manager.run([&](Transaction& tx) {
            for (const auto& [id] : tx.use(shop.db).query<int>("SELECT id FROM orders")) {
                tally.rows.insert(std::to_string(id));
            }
        });
        EXPECT_TRUE(std::ranges::includes(tally.rows, tally.acknowledged));
        return tally;
    }

    /// The replica loses its link, and cannot log in again.
    void cut_off_replica() {
        second.server.command({"CONFIG", "SET", "masterauth", "wrong"});
        first.server.command({"CLIENT", "KILL", "TYPE", "replica"});
        std::this_thread::sleep_for(300ms);
    }

    Node third;
    std::string port = free_port();
    std::optional<RedisServer> sentinel;
};

TEST_F(Sentinels, AreFollowedAtOnceThoughTheDeposedPrimaryStillTakesWrites) {
    await_replica();
    auto shop = open({.url = url()});
    shop.order();
    catch_up();
    sentinel->command({"SENTINEL", "FAILOVER", "main"});
    ASSERT_TRUE(eventually([&] {
        shop.run([](const auto& redis) { redis.get("count"); });
        return sentinel->texts({"SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main"})[1] == second.port;
    }));
    std::this_thread::sleep_for(5ms);
    shop.run(Shop::enqueue);
    shop.order();
    EXPECT_THAT(shop.manager.recover().in_doubt, IsEmpty());
    EXPECT_EQ(second.server.get("count"), "3");
}

TEST_F(Sentinels, EndTheWaitForAPrimaryThatHangs) {
    await_replica();
    Program program({.url = url(), .connect_timeout = 1h, .command_timeout = 1h});
    program.run(Shop::enqueue);
    catch_up();
    program.run([&](const auto& redis) {
        first.server.freeze();
        EXPECT_EQ(redis.get("count"), "1");
        redis.incr("count");
    });
    EXPECT_EQ(second.server.get("count"), "2");
}

TEST_F(Sentinels, ThatKnowOfALaterFailoverOutweighTheOthers) {
    const auto later_port = free_port();
    const RedisServer later(
        {"--port", later_port, "--bind", "127.0.0.1", "--sentinel"},
        "sentinel monitor main 127.0.0.1 " + third.port + " 1\nsentinel config-epoch main 3\n");
    for (const auto& hosts :
         {port + ",127.0.0.1:" + later_port, later_port + ",127.0.0.1:" + port}) {
        Program({.url = "redis+sentinel://127.0.0.1:" + hosts + "/main"}).run(Shop::enqueue);
    }
    EXPECT_EQ(third.server.get("count"), "2");
}

TEST_F(Sentinels, ThatAreGoneLeaveTheProgramWithThePrimaryThatItKnows) {
    Program program({.url = url()});
    program.run(Shop::enqueue);
    sentinel->kill();
    first.server.restart();
    program.run(Shop::enqueue);
    EXPECT_EQ(first.server.get("count"), "2");
}

TEST_F(Sentinels, SayWhyTheyNameNoPrimary) {
    const auto refusal = [](const std::string& wrong) {
        auto message =
            message_of<ResourceError>([&] { Program({.url = wrong}).run(Shop::enqueue); });
        EXPECT_THAT(message, Not(HasSubstr("secret")));
        return message;
    };
    EXPECT_THAT(refusal(url("other")), AllOf(HasSubstr("No such"), HasSubstr("cannot connect")));
    EXPECT_THAT(refusal("redis://127.0.0.1:" + port), HasSubstr("is a sentinel"));
    EXPECT_THAT(refusal("redis+sentinel://" + first.address() + "/main"), HasSubstr("SENTINEL"));
    sentinel->command({"ACL", "SETUSER", "default", ">right"});
    EXPECT_THAT(refusal(url()), HasSubstr("no sentinel_password"));
    EXPECT_THAT(refusal(url() + "?sentinel_password=secret"), HasSubstr("WRONGPASS"));
    Program({.url = url() + "?sentinel_password=right"}).run(Shop::enqueue);
    EXPECT_EQ(first.server.get("count"), "1");
}

TEST_F(Sentinels, WithAWaitForReplicasEveryRowKeepsItsJobWhenThePrimaryIsKilled) {
    const auto tally = kill_primary_under_load(1, [] {});
    EXPECT_TRUE(std::ranges::equal(tally.jobs, tally.rows));
}

TEST_F(Sentinels, WithAWaitForReplicasALaggingReplicaLosesNothing) {
    const auto tally = kill_primary_under_load(1, [&] { cut_off_replica(); });
    EXPECT_TRUE(std::ranges::equal(tally.jobs, tally.rows));
}

TEST_F(Sentinels, WithoutAWaitJobsCanBeLostButNoneIsDoubledOrLacksItsRow) {
    const auto tally = kill_primary_under_load(0, [&] { cut_off_replica(); });
    EXPECT_TRUE(std::ranges::includes(tally.rows, tally.jobs));
    EXPECT_LT(tally.jobs.size(), tally.rows.size());
}

}  // namespace
}  // namespace jtx::test
