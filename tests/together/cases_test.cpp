#include <atomic>
#include <deque>
#include <mutex>
#include <thread>

#include <gmock/gmock.h>
#include <sys/resource.h>

#include <jtx/files.hpp>
#include <jtx/redis.hpp>
#include <jtx/sqlite.hpp>

#include "crash_points.hpp"
#include "shop.hpp"
#include "sites.hpp"
#include "support/fake_resource.hpp"
#include "support/latch.hpp"

namespace jtx::test {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::SizeIs;

TEST_F(Together, AnUnusedResourceIsNeverOpenedOrContacted) {
    const RedisProxy proxy(redis);
    Shop program(folder / "shop.db", folder / "invoices", proxy.url());
    program.manager.run([](Transaction&) {});
    EXPECT_TRUE(fs::is_empty(folder.path()));
    program.manager.run([&](Transaction& tx) { tx.use(program.docs).write("a", "1"); });
    program.manager.close();
    EXPECT_FALSE(exists(folder / "shop.db"));

    Shop second(folder / "shop.db", folder / "other", proxy.url());
    second.manager.run([&](Transaction& tx) { tx.use(second.db).execute("CREATE TABLE t(x)"); });
    second.manager.close();
    EXPECT_FALSE(exists(folder / "other"));
    EXPECT_EQ(proxy.connections(), 0);
}

TEST_F(Together, EightThreadsPlaceOrdersWithNoRetryAndEachJobFindsItsRowAndFile) {
    constexpr int threads = 8;
    constexpr int each = 40;
    ChildProcess consumer([&] {
        RedisClient client(redis.socket());
        for (int job = 0; job < threads * each; ++job) {
            const auto id = client.command({"BLPOP", "to-ship", "60"}).elements.at(1).text;
            SQLite::Database database((folder / "shop.db").string(), SQLite::OPEN_READWRITE,
                                      60'000);
            ASSERT_EQ(database.execAndGet("SELECT count(*) FROM orders WHERE id = " + id).getInt(),
                      1);
            ASSERT_TRUE(exists(folder / "invoices" / (id + ".json")));
        }
    });
    std::array<std::jthread, threads> workers;
    for (auto& worker : workers) {
        worker = std::jthread([&] {
            for (int round = 0; round < each; ++round) {
                EXPECT_NO_THROW(shop.order());
                auto dropped = shop.manager.request();
                EXPECT_NO_THROW(shop.write_order(dropped));
            }
        });
    }
    workers = {};
    EXPECT_EQ(consumer.wait(), 0);
    EXPECT_THAT(redis.list("to-ship"), IsEmpty());
    EXPECT_EQ(shop.reports, 0);
}

TEST_F(Together, RedisDownBeforeTheCommitStopsEverything) {
    shop.when(EventKind::claim, "db", [&] { redis.kill(); });
    EXPECT_EQ(thrown_by<ResourceError>([&] { shop.order(); }).resource(), "queue");
    redis.restart();
    expect_orders(shop, 0);
}

TEST_F(Together, RedisDownAfterTheDecisionIsPendingUntilTheProgramsNextRequests) {
    shop.when(EventKind::commit, "db", [&] { redis.stop(); });
    const auto outcome = shop.order();
    EXPECT_EQ(outcome.status, Status::committed);
    EXPECT_EQ(outcome.of("queue"), BranchState::pending);
    EXPECT_EQ(shop.rows(), 1);
    EXPECT_EQ(shop.reports, 1);
    redis.restart();
    EXPECT_TRUE(eventually([&] { return shop.rows() == 1 && !redis.list("to-ship").empty(); }));
    shop.manager.recover();
    expect_orders(shop, 1);
}

TEST_F(Together, RedisThatComesBackEmptyIsAnUnknownOutcome) {
    shop.when(EventKind::commit, "db", [&] { redis.restart_empty(); });
    EXPECT_EQ(thrown_by<OutcomeUnknown>([&] { shop.order(); }).outcome().of("queue"),
              BranchState::unknown);
}

TEST_F(Together, ASecondDatabaseThatFailsToCommitIsAPartialCommit) {
    const auto second = shop.manager.add<Sqlite>("second", {.path = folder / "second.db"});
    shop.manager.run([&](Transaction& tx) { tx.use(second).execute("CREATE TABLE t(x)"); });
    shop.when(EventKind::commit, "db", [] { fail_at_point(1, ENOSPC); });
    const auto error = thrown_by<PartialCommit>([&] {
        shop.manager.run({.attempts = 3}, [&](Transaction& tx) {
            tx.use(second).execute("INSERT INTO t VALUES (1)");
            shop.write_order(tx);
        });
    });
    EXPECT_EQ(error.outcome().of("db"), BranchState::committed);
    EXPECT_EQ(error.outcome().of("second"), BranchState::failed);
    EXPECT_EQ(error.outcome().of("queue"), BranchState::rolled_back);
    EXPECT_EQ(shop.rows(), 1);
}

TEST_F(Together, ADeadlineCountsBeforeTheDecisionAndNotAfter) {
    shop.order();
    const auto outlast = [] { std::this_thread::sleep_for(1500ms); };
    shop.when(EventKind::prepare, "queue", outlast);
    EXPECT_THROW(shop.order({.timeout = 1500ms}), Timeout);
    expect_orders(shop, 1);
    shop.when(EventKind::commit, "db", outlast);
    EXPECT_EQ(shop.order({.timeout = 1500ms}).of("queue"), BranchState::committed);
    expect_orders(shop, 2);
}

TEST_F(Together, ARollbackKeepsRowsTreesAndModes) {
    shop.order();
    const auto script = folder / "invoices/tree/deep/run.sh";
    write_file(script, "echo");
    fs::permissions(script, fs::perms::owner_all);
    const auto remove_all = [&](Transaction& tx) {
        tx.use(shop.db).execute("DELETE FROM orders");
        tx.use(shop.docs).remove_all("tree");
        throw Mishap();
    };
    EXPECT_THROW(shop.manager.run(remove_all), Mishap);
    EXPECT_EQ(read_file(script), "echo");
    EXPECT_EQ(fs::status(script).permissions(), fs::perms::owner_all);
    expect_orders(shop, 1);
}

TEST_F(Together, AFileThatDoesNotFitCommitsNothingAndLeavesNothing) {
    ChildProcess child([&] {
        const rlimit limit{8 << 20, 8 << 20};
        std::signal(SIGXFSZ, SIG_IGN);
        setrlimit(RLIMIT_FSIZE, &limit);
        const auto too_large = [&](Transaction& tx) {
            shop.write_order(tx);
            tx.use(shop.docs).write("scan", std::string(9 << 20, 'x'));
        };
        EXPECT_EQ(thrown_by<ResourceError>([&] { shop.manager.run(too_large); }).code(), EFBIG);
        shop.manager.close();
    });
    EXPECT_EQ(child.wait(), 0);
    EXPECT_TRUE(fs::is_empty(folder / "invoices/.jtx/stage"));
    expect_orders(shop, 0);
}

TEST_F(Together, ANestedRequestThatFailsDropsItsHookWriteAndFile) {
    int hooks = 0;
    const auto order = [&](Transaction& tx) {
        shop.write_order(tx);
        tx.after_commit([&] { ++hooks; });
    };
    shop.manager.run([&](Transaction&) {
        shop.manager.run({Propagation::nested}, order);
        {
            auto failing = shop.manager.request({Propagation::nested});
            order(failing);
        }
        EXPECT_THAT(redis.list("to-ship"), IsEmpty());
    });
    EXPECT_EQ(hooks, 1);
    expect_orders(shop, 1);
}

TEST_F(Together, OnAPoolOfOneAReadOnlyTransactionLeavesTheNextFreeToWrite) {
    Shop small(folder / "shop.db", folder / "invoices", redis.url(), 1);
    small.order();
    small.manager.run({.read_only = true}, [&](Transaction& tx) {
        EXPECT_THROW(tx.use(small.db).execute("DELETE FROM orders"), ReadOnly);
        EXPECT_THROW(tx.use(small.docs).remove("1.json"), ReadOnly);
        EXPECT_THROW(tx.use(small.queue).del("to-ship"), ReadOnly);
        shop.order();
    });
    small.order();
    expect_orders(shop, 3);
}

TEST_F(Together, TwoThreadsThatExhaustThePoolGetAnErrorThatNamesBoth) {
    const auto pooled = shop.manager.add<Redis>(
        "pooled", {.url = redis.url(), .pool_size = 2, .lock_timeout = 50ms});
    Latch holding(2);
    Latch refused(2);
    const auto hold = [&](const char* name) {
        const auto outer = shop.manager.request({.name = name});
        outer.use(pooled).get("a");
        holding.arrive_and_wait();
        const auto inner = shop.manager.request({Propagation::requires_new});
        EXPECT_THAT(thrown_by<Conflict>([&] { inner.use(pooled).get("a"); }).what(),
                    testing::AllOf(HasSubstr("\"left\""), HasSubstr("\"right\"")));
        refused.arrive_and_wait();
    };
    const std::jthread left(hold, "left");
    hold("right");
}

TEST_F(Together, TransactionsPassFromThreadToThreadOfAPool) {
    struct Task {
        Transaction tx;
        Suspended token;
        int steps_left = 3;
    };
    constexpr int tasks = 6;
    std::mutex mutex;
    std::deque<Task> waiting;
    for (int task = 0; task < tasks; ++task) {
        waiting.push_back({shop.manager.request(), shop.manager.suspend()});
    }
    const auto serve = [&] {
        for (std::unique_lock lock(mutex); !waiting.empty();) {
            auto task = std::move(waiting.front());
            waiting.pop_front();
            lock.unlock();
            EXPECT_FALSE(shop.manager.current());
            shop.manager.resume(task.token);
            task.tx.use(shop.docs).append(to_string(task.tx.id()), "x");
            task.tx.use(shop.queue).incr("steps");
            if (--task.steps_left == 0) {
                EXPECT_EQ(task.tx.use(shop.docs).read(to_string(task.tx.id())), "xxx");
                task.tx.commit();
            }
            task.token = shop.manager.suspend();
            lock.lock();
            if (task.token) {
                waiting.push_back(std::move(task));
            }
        }
    };
    std::array<std::jthread, 3> pool{std::jthread(serve), std::jthread(serve), std::jthread(serve)};
    pool = {};
    EXPECT_EQ(redis.get("steps"), std::to_string(3 * tasks));
}

TEST_F(Together, AttachedThreadsShareOneBranchOfEachResource) {
    auto tx = shop.manager.request();
    std::array<std::jthread, 4> workers;
    for (auto& worker : workers) {
        worker = std::jthread([&] {
            auto guest = shop.manager.attach(tx);
            guest.use(shop.db).execute("CREATE TABLE IF NOT EXISTS orders(item)");
            guest.use(shop.db).execute("INSERT INTO orders VALUES ('tea')");
            guest.use(shop.docs).append("log", "x");
            guest.use(shop.queue).incr("orders");
            guest.commit();
        });
    }
    workers = {};
    tx.commit();
    EXPECT_EQ(shop.rows(), 4);
    EXPECT_EQ(read_file(folder / "invoices/log"), "xxxx");
    EXPECT_EQ(redis.get("orders"), "4");
}

TEST_F(Together, AnOverdueSuspendedTransactionGivesUpTheDatabase) {
    shop.order();
    auto tx = shop.manager.request({.timeout = 2s});
    shop.write_order(tx);
    const auto token = shop.manager.suspend();
    shop.order();
    EXPECT_EQ(tx.status(), Status::rolled_back);
    expect_orders(shop, 2);
}

TEST_F(Together, AProgramThatNeverCallsRecoverConverges) {
    die_when(EventKind::commit, "db");
    shop.order();
    die_when(EventKind::prepare, "queue");
    auto restarted = open();
    // It meets the dead one's file while it holds the lock that asking about it takes.
    restarted.manager.run({.attempts = 2}, [&](Transaction& tx) { restarted.write_order(tx); });
    expect_orders(restarted, 3);
}

TEST_F(Together, RecoveryBesideALiveCommitWaitsForItsDecision) {
    auto other =
        open("shop.db", "others");  // The same root's lock would hold it up before it asks.
    for (const auto step : {EventKind::prepare, EventKind::commit}) {
        std::jthread recovery;
        shop.when(step, step == EventKind::prepare ? "queue" : "db", [&] {
            recovery =
                std::jthread([&] { EXPECT_THAT(other.manager.recover().rolled_back, IsEmpty()); });
            std::this_thread::sleep_for(200ms);
        });
        EXPECT_EQ(shop.order().of("queue"), BranchState::committed);
    }
    expect_orders(shop, 2);
}

TEST_F(Together, RecoveryOnTheCommittingThreadDoesNotTakeTheClaimForADecision) {
    auto other = open();
    shop.when(EventKind::prepare, "queue", [&] {
        EXPECT_THAT(other.manager.recover().committed, IsEmpty());
        shop.manager.current()->set_rollback_only();
    });
    EXPECT_THROW(shop.order(), RolledBack);
    expect_orders(shop, 0);
}

TEST_F(Together, ADatabaseThatFailsInItsCommitIsAskedWhileOthersWait) {
    shop.order();
    auto other = open();
    std::jthread next;
    shop.when(EventKind::prepare, "queue", [&] {
        next = std::jthread([&] {
            other.manager.run({.attempts = 10}, [&](Transaction& tx) { other.write_order(tx); });
        });
        std::this_thread::sleep_for(200ms);
        fail_at_point(1, EIO);
    });
    EXPECT_THROW(shop.order(), ResourceError);
    next.join();
    expect_orders(shop, 2);
}

TEST_F(Together, AnotherDatabaseOrACopyLeavesTheBranchesAlone) {
    ChildProcess([&] { open().order(); }).wait();
    fs::copy_file(folder / "shop.db", folder / "copy.db");
    die_when(EventKind::commit, "db");
    for (const auto* database : {"other.db", "copy.db"}) {
        auto stranger = open(database, "others");
        stranger.manager.run([&](Transaction& tx) {
            tx.use(stranger.db).execute("CREATE TABLE own(x)");
            tx.use(stranger.queue).incr("own");
        });
        const auto report = stranger.manager.recover();
        EXPECT_THAT(report.rolled_back, IsEmpty());
        EXPECT_THAT(report.in_doubt, SizeIs(1));
    }
    EXPECT_THAT(shop.manager.recover().committed, SizeIs(2));
    expect_orders(shop, 2);
}

TEST_F(Together, AProgramWithAnotherRootOfTheSameNameKeepsTheRecord) {
    die_when(EventKind::commit, "db");
    auto other = open("shop.db", "others");
    other.manager.run([&](Transaction& tx) {
        tx.use(other.db).execute("CREATE TABLE own(x)");
        tx.use(other.docs).write("own", "1");
    });
    EXPECT_THAT(other.manager.recover().in_doubt, SizeIs(1));
    other.manager.close();
    EXPECT_THAT(shop.manager.recover().committed, SizeIs(2));
    EXPECT_TRUE(exists(folder / "invoices/1.json"));
    EXPECT_THAT(redis.list("to-ship"), ElementsAre("1"));
}

TEST_F(Together, AnOperatorForcesABranchWhoseDeciderIsGone) {
    die_when(EventKind::commit, "db");
    auto survivor = open("new.db");
    const auto listed = survivor.manager.in_doubt();
    ASSERT_THAT(listed, SizeIs(2));
    EXPECT_THAT(survivor.manager.resolve(listed[0].transaction.value(), Verdict::commit).committed,
                SizeIs(2));
    expect_orders(shop, 1);
}

// JTX_TRANSACTIONS sets how many.
TEST(OwnState, StaysBoundedInOneLongProcessAndInManyShortOnes) {
    const Mix mix("sqlite files redis");
    const auto write = [&](Transaction& tx) {
        for (auto* site : mix.used) {
            site->set(tx, "a", "1");
        }
    };
    const auto expect_bounded = [&] {
        EXPECT_LE(mix.leftovers(), 64);
        EXPECT_LE(file_size(mix.folder / "files1/.jtx/log"), 1 << 20);
        EXPECT_LE(mix.redis[0]->integer({"DBSIZE"}), 3);
    };
    for (int process = 0; process < 70; ++process) {
        ChildProcess([&] {
            const auto manager = mix.open();
            manager->run(write);
            crash();
        }).wait();
    }
    expect_bounded();
    const auto manager = mix.open();
    for (auto left = from_environment("JTX_TRANSACTIONS", 1000); left > 0; --left) {
        manager->run(write);
    }
    expect_bounded();
}

TEST_F(Together, AMigrationGoesOnAfterAKillWithoutACallOfRecover) {
    const auto migrate_in = [](Shop& program) {
        return migrate(program.manager, program.db,
                       {[&](Transaction& tx) { program.write_order(tx); }});
    };
    ChildProcess child([&] {
        auto dying = open();
        dying.when(EventKind::prepare, "queue", crash);
        migrate_in(dying);
    });
    ASSERT_EQ(child.wait(), ChildProcess::killed);
    EXPECT_EQ(migrate_in(shop), 1);
    expect_orders(shop, 1);
}

}  // namespace
}  // namespace jtx::test
