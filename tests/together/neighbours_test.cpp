#include <atomic>
#include <thread>
#include <vector>

#include <jtx/postgres.hpp>

#include "shop.hpp"
#include "support/fake_resource.hpp"
#include "support/latch.hpp"
#include "support/platform/byte_locks.hpp"
#include "support/postgres_server.hpp"

// jtx beside neighbours that are busy, stalled or dead. Where a test gives an hour to wait for a
// lock, it hangs unless jtx gets on without that timeout.

namespace jtx::test {
namespace {

using namespace std::chrono_literals;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::SizeIs;

struct Neighbours : Together {
    [[nodiscard]] Shop open_patient() const {
        return {folder / "shop.db", folder / "invoices", redis.url(), 8, 1h};
    }

    /// An order takes the database and then has to wait for the root, and so has a thread that
    /// holds nothing. A third needs only the database. `resume` frees the root.
    void expect_the_order_to_give_way(const std::function<void()>& resume) {
        auto program = open_patient();
        const std::jthread patient([&] {
            program.manager.run([&](Transaction& tx) { tx.use(program.docs).write("2.json", ""); });
        });
        for (int round = 0; round < 2; ++round) {
            auto order = program.manager.request();
            order.use(program.db);
            const std::jthread row_alone([&] {
                program.manager.run([&](Transaction& tx) {
                    tx.use(program.db).execute("UPDATE orders SET item = item || '+'");
                });
            });
            const auto error = thrown_by<Conflict>([&] {
                program.write_order(order);
                order.commit();
            });
            EXPECT_THAT(error.what(), HasSubstr("others wait for a lock"));
            order.rollback();
        }
        resume();
        EXPECT_EQ(program.manager.run([&](Transaction& tx) {
            return tx.use(program.db).query_value<std::string>("SELECT item FROM orders");
        }),
                  "tea++");
    }
};

TEST_F(Neighbours, AJobWaitsForAFileThatItsWorkerCannotReach) {
    die_when(EventKind::commit, "db");
    JtxTransactionManager worker({.on_error = [](const Error&) {}});
    const auto db = worker.add<Sqlite>("db", {.path = folder / "shop.db"});
    const auto queue = worker.add<Redis>("queue", {.url = redis.url(), .lock_timeout = 50ms});

    EXPECT_TRUE(worker.recover().in_doubt.at(0).waits_for);
    EXPECT_THROW(worker.run([&](Transaction& tx) { tx.use(queue).lpop("to-ship"); }), InDoubt);
    worker.run([&](Transaction& tx) {
        tx.use(db).execute("CREATE TABLE other(x)");
        tx.use(queue).rpush("to-ship", "other");
    });
    EXPECT_THAT(redis.list("to-ship"), ElementsAre("other"));

    shop.manager.recover();
    EXPECT_TRUE(exists(folder / "invoices/1.json"));
    EXPECT_THAT(redis.list("to-ship"), ElementsAre("other", "1"));
}

TEST_F(Neighbours, AnOperatorReleasesAJobWhoseRootIsGone) {
    die_when(EventKind::commit, "db");
    std::filesystem::remove_all(folder / "invoices");
    const auto waiting = shop.manager.recover().in_doubt;
    ASSERT_THAT(waiting, SizeIs(1));
    EXPECT_THAT(shop.manager.resolve(*waiting[0].transaction, Verdict::commit).committed,
                SizeIs(1));
    EXPECT_THAT(redis.list("to-ship"), ElementsAre("1"));
}

TEST_F(Neighbours, TwoDatabasesTakenInOppositeOrdersEndInOneConflict) {
    JtxTransactionManager manager;
    const auto first = manager.add<Sqlite>("first", {.path = folder / "1.db", .lock_timeout = 1h});
    const auto second =
        manager.add<Sqlite>("second", {.path = folder / "2.db", .lock_timeout = 1h});
    Latch both_hold_one(2);
    std::atomic<int> conflicts = 0;
    const auto take = [&](Handle<Sqlite> one, Handle<Sqlite> other) {
        const auto tx = manager.request();
        tx.use(one);
        both_hold_one.arrive_and_wait();
        try {
            tx.use(other);
        } catch (const Conflict& error) {
            EXPECT_THAT(error.what(), HasSubstr("waits for a lock that this thread holds"));
            ++conflicts;
        }
    };
    {
        const std::jthread one(take, first, second);
        const std::jthread other(take, second, first);
    }
    EXPECT_EQ(conflicts, 1);
}

TEST_F(Neighbours, ResourcesUsedInOppositeOrdersDoNotReconnect) {
    const RedisProxy proxy(redis);
    Shop program(folder / "shop.db", folder / "invoices", proxy.url(), 1, 1h);
    program.order();
    const auto before = proxy.connections();
    {
        std::vector<std::jthread> threads;
        threads.reserve(4);
        for (const bool queue_first : {false, true, false, true}) {
            threads.emplace_back([&, queue_first] {
                for (int order = 0; order < 25; ++order) {
                    program.manager.run([&](Transaction& tx) {
                        if (queue_first) {
                            tx.use(program.queue);
                        }
                        program.write_order(tx);
                    });
                }
            });
        }
    }
    expect_orders(program, 101);
    EXPECT_LE(proxy.connections() - before, 2);
}

TEST_F(Neighbours, ARowsHolderGetsAConnectionThoughThePoolsLastOneWaitsForTheRow) {
    const PostgresServer server;
    server.query("CREATE TABLE stock AS SELECT 2 AS count");
    JtxTransactionManager manager;
    const auto db = manager.add<Postgres>("db", {.url = server.url(), .lock_timeout = 1h});
    const auto queue =
        manager.add<Redis>("queue", {.url = redis.url(), .pool_size = 1, .lock_timeout = 1h});
    const auto* const take_one = "UPDATE stock SET count = count - 1";
    Latch row_is_held(1);
    Latch pool_is_empty(1);
    {
        const std::jthread row_first([&] {
            manager.run([&](Transaction& tx) {
                tx.use(db).execute(take_one);
                row_is_held.count_down();
                pool_is_empty.wait();
                tx.use(queue).rpush("to-ship", "row first");
            });
        });
        manager.run([&](Transaction& tx) {
            tx.use(queue).rpush("shipped", "queue first");
            const auto stock = tx.use(db);
            row_is_held.wait();
            pool_is_empty.count_down();
            stock.execute(take_one);
        });
    }
    EXPECT_EQ(server.query("SELECT count FROM stock"), "0");
    EXPECT_THAT(redis.list("to-ship"), ElementsAre("row first"));
    EXPECT_THAT(redis.list("shipped"), ElementsAre("queue first"));
}

// One transaction holds the root and must ask SQLite, and another holds SQLite and needs the root.
TEST_F(Neighbours, ADeadBranchIsSettledThoughItsAskerAndItsDeciderWaitForEachOther) {
    auto server = open_patient();
    server.order();
    ChildProcess child([&] {
        auto dying = open();
        dying.when(EventKind::prepare, "queue", crash);
        dying.manager.run([&](Transaction& tx) {
            tx.use(dying.db).execute("DELETE FROM orders");
            tx.use(dying.queue).set("latest", "dead");
        });
    });
    ASSERT_EQ(child.wait(), ChildProcess::killed);

    Latch holds_database(1);
    Latch holds_root(1);
    server.when(EventKind::claim, "docs", [&] { holds_root.count_down(); });
    const std::jthread row_and_file([&] {
        auto tx = server.manager.request();
        tx.use(server.db).execute("INSERT INTO orders(item) VALUES ('lamp')");
        tx.use(server.docs).write("2.json", "{}");
        holds_database.count_down();
        holds_root.wait();
        EXPECT_NO_THROW(tx.commit());
    });
    holds_database.wait();
    server.manager.run({.attempts = 5}, [&](Transaction& tx) {
        tx.use(server.docs).write("note", "live");
        tx.use(server.queue).set("latest", "live");
    });
    EXPECT_EQ(redis.get("latest"), "live");
}

TEST_F(Neighbours, ARedisThatHangsAfterTheDecisionKeepsNeitherTheDatabaseNorTheRoot) {
    auto program = open_patient();
    Latch frozen(1);
    program.when(EventKind::commit, "docs", [&] {
        redis.freeze();
        frozen.count_down();
    });
    const std::jthread ordering(
        [&] { EXPECT_EQ(program.order().of("queue"), BranchState::committed); });
    frozen.wait();
    program.manager.run([&](Transaction& tx) {
        tx.use(program.db).execute("UPDATE orders SET item = 'lamp'");
        tx.use(program.docs).write("1.json", "changed");
    });
    redis.thaw();
}

TEST_F(Neighbours, AProgramThatOnlyPushesStillSettlesADeadBranch) {
    shop.order();
    ChildProcess child([&] {
        auto dying = open();
        dying.when(EventKind::commit, "db", crash);
        dying.manager.run([&](Transaction& tx) {
            tx.use(dying.db).execute("CREATE TABLE other(x)");
            tx.use(dying.queue).rpush("to-ship", "dead");
        });
    });
    ASSERT_EQ(child.wait(), ChildProcess::killed);
    EXPECT_TRUE(eventually([&] {
        shop.order();
        std::this_thread::sleep_for(100ms);
        return redis.prepared_branches() == 0;
    }));
    EXPECT_THAT(redis.list("to-ship"), testing::Contains("dead"));
}

TEST_F(Neighbours, AStoppedOwnerKeepsNoRequestWaitingThatDoesNotNeedIt) {
    shop.order();
    ChildProcess child([&] {
        auto stopping = open();
        stopping.when(EventKind::prepare, "queue", [] { std::raise(SIGSTOP); });
        stopping.order();
    });
    ASSERT_TRUE(eventually([&] { return redis.prepared_branches() == 1; }));
    {
        // Its first use of each resource starts recovery, which finds the owner's locks taken.
        auto newcomer = open_patient();
        newcomer.manager.run([&](Transaction& tx) { tx.use(newcomer.queue).set("other", "1"); });
        EXPECT_EQ(newcomer.rows(), 1);
    }
    EXPECT_TRUE(eventually([&] {
        child.signal(SIGCONT);
        return !child.running();
    }));
    EXPECT_EQ(child.wait(), 0);
    expect_orders(shop, 2);
    EXPECT_THAT(shop.manager.in_doubt(), IsEmpty());
}

TEST_F(Neighbours, AProcessThatIsStoppedWithAPathDoesNotKeepTheDatabaseLocked) {
    shop.order();
    ChildProcess child([&] {
        auto stopping = open();
        stopping.when(EventKind::prepare, "queue", [] { std::raise(SIGSTOP); });
        stopping.manager.run([&](Transaction& tx) {
            tx.use(stopping.docs).write("2.json", "{}");
            tx.use(stopping.queue).set("other", "1");
        });
    });
    ASSERT_TRUE(eventually([&] { return redis.prepared_branches() == 1; }));
    expect_the_order_to_give_way([&] { child.signal(SIGCONT); });
    EXPECT_EQ(child.wait(), 0);
}

TEST_F(Neighbours, AProcessThatIsStoppedWithTheRootsLockDoesNotKeepTheDatabaseLocked) {
    shop.order();
    auto locks = detail::ByteLocks::on_file(folder / "invoices/.jtx/lock");
    ASSERT_TRUE(locks->try_lock(0, 1, detail::ByteLocks::Kind::exclusive));
    expect_the_order_to_give_way([&] { locks.reset(); });
}

}  // namespace
}  // namespace jtx::test
