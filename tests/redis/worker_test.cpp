// Workers: pops that wait, and jobs in a stream.

#include <future>

#include "shop.hpp"
#include "support/latch.hpp"

namespace jtx::test {
namespace {

class Workers : public Prepared {
protected:
    void add_job(int number) { server.command({"XADD", "work", "*", "n", std::to_string(number)}); }
    std::int64_t pending() {
        return server.command({"XPENDING", "work", "workers"}).elements.at(0).integer;
    }
    bool someone_blocks() {
        return server.text({"INFO", "clients"})->find("blocked_clients:0") == std::string::npos;
    }

    /// Takes a job, and records it in the database. Returns its number and its deliveries.
    static std::string work(
        Shop& shop, const RedisQueue& queue, std::chrono::milliseconds wait = {},
        const std::function<void()>& meanwhile = [] {}) {
        return shop.manager.run([&](Transaction& tx) -> std::string {
            const auto job = tx.use(shop.queue).take(queue, wait);
            if (!job) {
                return "none";
            }
            meanwhile();
            tx.use(shop.db).execute("INSERT INTO orders DEFAULT VALUES");
            return job->fields.at("n") + "/" + std::to_string(job->deliveries);
        });
    }

    void die_working(After moment, const std::string& database = "shop.db") {
        ChildProcess child([&] {
            Shop shop(folder / database, {.url = server.url()});
            shop.once(moment, crash);
            work(shop, patient);
        });
        ASSERT_EQ(child.wait(), ChildProcess::killed);
        std::this_thread::sleep_for(2ms);
    }

    const RedisQueue patient{.stream = "work", .take_over_after = 1h};
    const RedisQueue eager{.stream = "work", .take_over_after = 1ms};
};

TEST_F(Workers, WaitForAPushWithoutPolling) {
    RedisProxy proxy(server);
    Program worker({.url = proxy.url()});
    for (const auto propagation : {Propagation::required, Propagation::never}) {
        auto popped = std::async(std::launch::async, [&] {
            worker.run({propagation},
                       [](const auto& redis) { EXPECT_EQ(redis.blpop("jobs", 1h), "a"); });
        });
        ASSERT_TRUE(eventually([&] { return someone_blocks(); }));
        open().order([](const auto& redis) {
            redis.rpush("jobs", {"a", "b", "c"});
            redis.expire("jobs", 1h);
        });
        popped.get();
        EXPECT_GT(server.integer({"TTL", "jobs"}), 0);
        worker.run({propagation}, [](const auto& redis) {
            EXPECT_EQ(redis.brpop("jobs", 1h), "c");
            EXPECT_EQ(redis.blpop("jobs", 1h), "b");
        });
    }
    const auto before = proxy.round_trips();
    worker.run([](const auto& redis) { EXPECT_EQ(redis.blpop("jobs", 300ms), std::nullopt); });
    EXPECT_LE(proxy.round_trips() - before, 5);
}

TEST_F(Workers, LeaveAJobOnItsListUntilTheCommit) {
    run([&](const auto& redis) {
        EXPECT_EQ(redis.blpop("jobs", 1ms), std::nullopt);
        server.command({"RPUSH", "jobs", "a"});
        EXPECT_EQ(redis.blpop("jobs", 1h), "a");
        EXPECT_THAT(server.list("jobs"), ElementsAre("a"));
    });
    EXPECT_THAT(server.list("jobs"), IsEmpty());
}

TEST_F(Workers, WaitNoLongerThanTheRequestAndNeverUnderAnotherLock) {
    auto shop = open();
    for (const Block& block :
         std::vector<Block>{[](const auto& redis) { redis.blpop("jobs", 1h); },
                            [&](const auto& redis) { redis.take(patient, 1h); }}) {
        EXPECT_THROW(shop.run({.timeout = 250ms}, block), Timeout);
        EXPECT_THAT(message_of<UsageError>([&] { shop.order(block); }),
                    HasSubstr("take the job first"));
        EXPECT_THROW(shop.run({.read_only = true}, block), ReadOnly);
    }
    shop.order([&](const auto& redis) { EXPECT_FALSE(redis.take(patient)); });
}

TEST_F(Workers, WaitThroughALostConnectionAndOnAFullServer) {
    auto popped = std::async(std::launch::async, [&] {
        run([](const auto& redis) { EXPECT_EQ(redis.blpop("jobs", 1h), "a"); });
    });
    ASSERT_TRUE(eventually([&] { return someone_blocks(); }));
    server.command({"CLIENT", "KILL", "TYPE", "normal"});
    server.command({"RPUSH", "jobs", "a"});
    popped.get();

    add_job(1);
    server.command({"CONFIG", "SET", "maxmemory", "1"});
    run([&](const auto& redis) {
        EXPECT_EQ(redis.blpop("jobs", 30ms), std::nullopt);
        EXPECT_TRUE(redis.take(patient));
    });
    EXPECT_EQ(pending(), 0);
}

TEST_F(Workers, GetTheJobOfAProducerThatDiedAfterItsDecision) {
    auto shop = open();
    shop.order();
    server.command({"DEL", "jobs"});
    die(After::decision);
    shop.run([](const auto& redis) { EXPECT_EQ(redis.blpop("jobs", 1min), "job"); });
    for (const auto wait : {0ms, 60'000ms}) {
        die(After::decision, [](const auto& redis) { redis.xadd("work", {{"n", 7}}); });
        EXPECT_EQ(work(shop, patient, wait), "7/1");
    }
}

TEST_F(Workers, AcknowledgeAJobWithTheirCommit) {
    auto shop = open();
    auto done = std::async(std::launch::async, [&] {
        return work(shop, patient, 1h, [&] { EXPECT_EQ(pending(), 1); });
    });
    ASSERT_TRUE(eventually([&] { return someone_blocks(); }));
    add_job(1);
    EXPECT_EQ(done.get(), "1/1");
    EXPECT_EQ(pending(), 0);
    EXPECT_EQ(work(shop, eager), "none");

    // Each group gets every job.
    shop.run([](const auto& redis) {
        EXPECT_TRUE(redis.take({.stream = "work", .group = "last", .remove_when_done = true}));
        EXPECT_EQ(redis.xlen("work"), 0);
    });
    EXPECT_EQ(server.integer({"XLEN", "work"}), 0);
}

TEST_F(Workers, HoldDifferentJobsAndPrepareAtTheSameTime) {
    constexpr int count = 4;
    Latch all_prepared(count);
    std::atomic<int> next = 0;
    on_threads(count, 1, [&] {
        const int mine = next++;
        Shop shop(folder / std::to_string(mine), {.url = server.url()});
        add_job(mine);
        shop.once(After::decision, [&] { all_prepared.arrive_and_wait(); });
        EXPECT_THAT(work(shop, patient, 1min), testing::EndsWith("/1"));
    });
    EXPECT_EQ(pending(), 0);
}

TEST_F(Workers, LoseAJobThatWasTakenOverWhileTheyStalled) {
    auto slow = open();
    auto other = open();
    for (const bool other_is_done : {true, false}) {
        add_job(1);
        EXPECT_THROW(work(slow, patient, {},
                          [&] {
                              std::this_thread::sleep_for(2ms);
                              if (other_is_done) {
                                  EXPECT_EQ(work(other, eager), "1/2");
                                  return;
                              }
                              auto tx = other.manager.request();
                              EXPECT_EQ(tx.use(other.queue).take(eager).value().deliveries, 2);
                          }),
                     Conflict);
        EXPECT_EQ(slow.orders(), 1);
    }
}

TEST_F(Workers, SettleADeadWorkersBranchBeforeTheyTakeOverItsJob) {
    auto shop = open();
    shop.order();
    add_job(1);
    die_working(After::prepare);
    EXPECT_EQ(work(shop, eager), "1/2");

    add_job(2);
    die_working(After::decision);
    EXPECT_EQ(work(shop, eager), "none");
    EXPECT_EQ(shop.orders(), 3);
    EXPECT_EQ(pending(), 0);
}

TEST_F(Workers, GoOnBesideAJobWhoseBranchTheyCannotSettle) {
    add_job(1);
    add_job(2);
    die_working(After::decision, "other.db");
    auto shop = open();
    EXPECT_EQ(work(shop, eager), "2/1");
    release("other.db");
    EXPECT_EQ(work(shop, eager), "none");
    EXPECT_EQ(pending(), 0);
}

TEST_F(Workers, SetAsideAJobThatAlwaysFails) {
    auto shop = open();
    auto queue = eager;
    queue.max_deliveries = 3;
    add_job(1);
    for (int delivery = 0; delivery < 3; ++delivery) {
        EXPECT_THROW(work(shop, queue, {}, [] { throw std::logic_error("bad job"); }),
                     std::logic_error);
        std::this_thread::sleep_for(2ms);
    }
    add_job(2);
    EXPECT_EQ(work(shop, queue), "2/1");
    EXPECT_EQ(pending(), 0);
    EXPECT_EQ(work(shop, {.stream = "work:failed"}), "1/1");
    EXPECT_EQ(server.integer({"XLEN", "work:failed"}), 1);
}

TEST_F(Workers, KeepAJobPendingWhenItsSavepointIsRolledBack) {
    add_job(1);
    add_job(2);
    run([&](const auto& redis) {
        {
            const auto nested = program.manager.request({Propagation::nested});
            EXPECT_TRUE(redis.take(patient));
        }
        EXPECT_EQ(redis.take(patient).value().fields.at("n"), "2");
    });
    EXPECT_EQ(pending(), 1);
}

TEST_F(Workers, RefuseAQueueThatCannotWork) {
    for (const RedisQueue& queue : {RedisQueue{},
                                    {.stream = "jtx:state"},
                                    {.stream = "work", .group = ""},
                                    {.stream = "work", .take_over_after = 0ms},
                                    {.stream = "work", .max_deliveries = 0},
                                    {.stream = "work", .failed_stream = "work"}}) {
        EXPECT_THROW(run([&](const auto& redis) { redis.take(queue); }), UsageError);
    }
    const Block take = [&](const auto& redis) { redis.take(patient); };
    EXPECT_THROW(run({Propagation::never}, take), UsageError);
    server.command({"SET", "work", "text"});
    EXPECT_EQ(code_of([&] { run(take); }), "WRONGTYPE");
}

TEST_F(Workers, DoEachJobOnceThoughTheyAreKilledAndStopped) {
    constexpr int jobs = 120;
    const RedisQueue queue{.stream = "work", .take_over_after = 60ms, .max_deliveries = 1000};
    auto shop = open();
    shop.manager.run([&](Transaction& tx) { tx.use(shop.db).execute("CREATE TABLE done(n)"); });
    for (int job = 0; job < jobs; ++job) {
        add_job(job);
    }
    const auto worker = [&] {
        auto own = open();
        for (;;) {
            try {
                own.manager.run([&](Transaction& tx) {
                    if (const auto job = tx.use(own.queue).take(queue, 50ms)) {
                        std::this_thread::sleep_for(5ms);
                        tx.use(own.db).execute("INSERT INTO done VALUES (?)", job->fields.at("n"));
                        tx.use(own.queue).incr("done");
                    }
                });
            } catch (const Conflict&) {  // NOLINT(bugprone-empty-catch): the job was taken over
            }
        }
    };
    std::array<std::optional<ChildProcess>, 3> workers;
    for (auto& one : workers) {
        one.emplace(worker);
    }
    const auto done = [&] { return std::stoi(server.get("done").value_or("0")); };
    for (std::size_t round = 0; round < 10; ++round) {
        ASSERT_TRUE(eventually([&] { return std::cmp_greater(done(), 8 * round); }));
        auto& victim = workers.at(round % workers.size());
        if (round % 2 == 0) {
            victim.emplace(worker);
        } else {
            victim->signal(SIGSTOP);
            std::this_thread::sleep_for(100ms);
            victim->signal(SIGCONT);
        }
    }
    ASSERT_TRUE(eventually([&] { return done() >= jobs && pending() == 0; }));
    for (auto& one : workers) {
        EXPECT_TRUE(one->running());
        one.reset();
    }
    EXPECT_EQ(done(), jobs);
    shop.manager.run([&](Transaction& tx) {
        EXPECT_EQ(
            (tx.use(shop.db).query_row<int, int>("SELECT count(*), count(DISTINCT n) FROM done")),
            std::tuple(jobs, jobs));
    });
}

}  // namespace
}  // namespace jtx::test
