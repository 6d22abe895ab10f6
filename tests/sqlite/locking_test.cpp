#include <list>
#include <thread>

#include "support.hpp"
#include "support/latch.hpp"

namespace jtx::test {
namespace {

using Locking = SqliteTest;
using Fork = SqliteTest;

const Mode new_reader{.propagation = Propagation::requires_new, .read_only = true};

void increment(const Sql& sql) {
    sql.execute("UPDATE t SET v = ?", sql.query_value<int>("SELECT v FROM t") + 1);
}

void on_threads(int count, const std::function<void(int)>& body) {
    std::list<std::jthread> threads;
    for (int index = 0; index < count; ++index) {
        threads.emplace_back([&, index] { EXPECT_NO_THROW(body(index)); });
    }
}

// Lets processes wait for each other.
void announce(const std::filesystem::path& flag) {
    write_file(flag, "");
}

void await(const std::filesystem::path& flag) {
    ASSERT_TRUE(eventually([&] { return std::filesystem::exists(flag); }));
}

class EveryJournal : public SqliteTest, public testing::WithParamInterface<const char*> {
protected:
    void open_with(std::size_t pool_size) {
        const std::string_view kind = GetParam();
        open({.path = kind == "memory" ? ":memory:" : "",
              .pool_size = pool_size,
              .lock_timeout = 60s,
              .journal_mode =
                  kind == "rollback" ? Sqlite::JournalMode::rollback : Sqlite::JournalMode::wal,
              .synchronous = Sqlite::Synchronous::off});
    }
};

INSTANTIATE_TEST_SUITE_P(Locking, EveryJournal, testing::Values("wal", "rollback", "memory"),
                         [](const auto& each) { return std::string(each.param); });

TEST_P(EveryJournal, ThreadsOfEveryKindShareASmallPoolAndLoseNoUpdate) {
    open_with(2);
    insert(0);
    on_threads(8, [&](int index) {
        for (int round = 0; round < 50; ++round) {
            if (index < 4) {
                run(increment);
            } else if (index < 6) {
                run(no_transaction, [](Sql sql) {
                    sql.execute("UPDATE t SET v = v + 1");
                    EXPECT_GT(sql.query_value<int>("SELECT v FROM t"), 0);
                });
            } else {
                run(read_only, [](Sql sql) {
                    const int first = sql.query_value<int>("SELECT v FROM t");
                    std::this_thread::yield();
                    EXPECT_EQ(sql.query_value<int>("SELECT v FROM t"), first);
                });
            }
        }
    });
    run([](Sql sql) { EXPECT_EQ(sql.query_value<int>("SELECT v FROM t"), 300); });
}

TEST_P(EveryJournal, AnInnerWriterIsASelfDeadlockAndTheOuterOneGoesOn) {
    open_with(4);
    run({.name = "outer"}, [&](Sql /*sql*/) {
        insert(1);
        for (const auto inner : {Propagation::requires_new, Propagation::not_supported}) {
            EXPECT_THAT(
                [&] { insert(2, {.propagation = inner, .name = "inner"}); },
                testing::AllOf(throws<SelfDeadlock>("outer"), throws<SelfDeadlock>("inner")));
        }
        run(no_transaction, [](Sql sql) {
            EXPECT_THROW(sql.database().exec("INSERT INTO t VALUES (2)"), SQLite::Exception);
        });
        insert(3);
    });
    run([](Sql sql) { EXPECT_EQ(sql.query_value<int>("SELECT sum(v) FROM t"), 4); });
}

TEST_P(EveryJournal, AWriterInsideAReaderCommitsOrIsASelfDeadlock) {
    open_with(4);
    run(read_only, [&](Sql sql) {
        run(new_reader, [](Sql inner) { inner.execute("SELECT * FROM t"); });
        if (GetParam() == std::string_view("wal")) {
            insert(1, requires_new);
        } else {
            EXPECT_THROW(insert(1, requires_new), SelfDeadlock);
        }
        EXPECT_EQ(sql.query_value<int>("SELECT count(*) FROM t"), 0);
    });
}

TEST_F(Locking, AnInnerWriterSucceedsIfTheOuterOneNeverUsedTheDatabase) {
    open();
    auto outer = manager.request();
    insert(1, requires_new);
    outer.rollback();
    EXPECT_EQ(stored(), "1");
}

TEST_F(Locking, TwoManagersOnOneFileShareTheQueueHoweverItIsSpelled) {
    open();
    std::filesystem::create_symlink(path, dir / "link.db");
    JtxTransactionManager other;
    const auto same = other.add<Sqlite>("same", {.path = dir / "." / "link.db"});
    run([&](Sql /*sql*/) {
        EXPECT_THROW(other.run([&](Transaction& tx) { tx.use(same); }), SelfDeadlock);
    });
}

TEST_F(Locking, AWaitThatRunsOutIsAConflictOrATimeout) {
    open({.lock_timeout = 200ms});
    SQLite::Database holder(path, SQLite::OPEN_READWRITE);
    holder.exec("BEGIN IMMEDIATE");
    EXPECT_THROW(insert(1), Conflict);
    EXPECT_THROW(insert(1, no_transaction), Conflict);
    EXPECT_THROW(insert(1, {.timeout = 10ms}), Timeout);
    EXPECT_NO_THROW(run(read_only, [](Sql sql) { sql.execute("SELECT * FROM t"); }));
    holder.exec("COMMIT");
    insert(2);
    EXPECT_EQ(stored(), "2");
}

TEST_F(Locking, WithoutWalAReaderThatStaysMakesTheCommitAConflict) {
    open({.lock_timeout = 20ms, .journal_mode = Sqlite::JournalMode::rollback});
    SQLite::Database reader(path);
    reader.exec("BEGIN; SELECT * FROM t");
    EXPECT_THROW(insert(1), Conflict);
    reader.exec("COMMIT");
    insert(2);
    EXPECT_EQ(stored(), "2");
}

TEST_F(Locking, AnExhaustedPoolNamesItsHolders) {
    open({.pool_size = 2, .lock_timeout = 50ms});
    Latch both_hold_one(2);
    Latch both_were_refused(2);
    on_threads(2, [&](int index) {
        run({.read_only = true, .name = "holder" + std::to_string(index)}, [&](Sql /*sql*/) {
            both_hold_one.arrive_and_wait();
            const auto other = "holder" + std::to_string(1 - index);
            EXPECT_THAT([&] { run(new_reader, [](Sql) {}); }, throws<Conflict>(other));
            EXPECT_THAT([&] { insert(1, requires_new); }, throws<Conflict>(other));
            both_were_refused.arrive_and_wait();
        });
    });
    run(read_only, [&](Sql /*sql*/) {
        run(new_reader, [&](Sql /*sql*/) { EXPECT_THROW(insert(1, requires_new), SelfDeadlock); });
    });
}

// Each worker holds the lock nearly all the time that it can, until all have had their turns. With
// SQLite's own waiting, the lock would change hands only by luck.
TEST_F(Locking, ProcessesThatNeverPauseAllGetTheirTurn) {
    open({.lock_timeout = 20s, .synchronous = Sqlite::Synchronous::off});
    plain_sql(path, "CREATE TABLE turns(worker); INSERT INTO t VALUES (0)");
    const auto work = [&](int worker) {
        for (bool all_served = false; !all_served;) {
            run([&](Sql sql) {
                increment(sql);
                sql.execute("INSERT INTO turns VALUES (?)", worker);
                all_served = sql.query_value<bool>(
                    "SELECT count(*) = 4 AND min(n) >= 20 FROM "
                    "(SELECT count(*) AS n FROM turns GROUP BY worker)");
                std::this_thread::sleep_for(3ms);
            });
        }
    };
    std::list<ChildProcess> children;
    for (int worker = 0; worker < 4; ++worker) {
        children.emplace_back([&] { work(worker); });
    }
    for (auto& child : children) {
        EXPECT_EQ(child.wait(), 0);
    }
    EXPECT_EQ(stored(), plain_sql(path, "SELECT count(*) FROM turns"));
    const auto handovers_in_last_60 =
        plain_sql(path,
                  "SELECT sum(changed) FROM (SELECT a.worker != b.worker AS changed FROM turns a "
                  "JOIN turns b ON b.rowid = a.rowid + 1 ORDER BY a.rowid DESC LIMIT 60)");
    EXPECT_GE(std::stoi(handovers_in_last_60), 45);
}

TEST_F(Locking, AStoppedProcessInTheLineKeepsNobodyOut) {
    open({.lock_timeout = 2s});
    auto holder = manager.request();
    insert(1);
    ChildProcess waiter([&] {
        announce(dir / "waiting");
        insert(2, requires_new);
    });
    await(dir / "waiting");
    std::this_thread::sleep_for(50ms);
    ASSERT_TRUE(waiter.running());
    waiter.stop();
    std::this_thread::sleep_for(20ms);
    holder.commit();
    insert(3);
    EXPECT_EQ(stored(), "1,3");
}

TEST_F(Locking, ProcessesCanCreateTheDatabaseAtTheSameMoment) {
    for (int round = 0; round < 20; ++round) {
        path = dir / (std::to_string(round) + ".db");
        const auto start = std::chrono::steady_clock::now() + 10ms;
        std::list<ChildProcess> children;
        for (int value = 0; value < 3; ++value) {
            children.emplace_back([&] {
                std::this_thread::sleep_until(start);
                open();
                insert(value);
                manager.close();
            });
        }
        for (auto& child : children) {
            EXPECT_EQ(child.wait(), 0);
        }
        EXPECT_EQ(stored(), "0,1,2");
    }
}

TEST_F(Fork, NothingThatTheChildDoesHarmsTheParentsTransaction) {
    open();
    std::optional tx = manager.request();
    const auto sql = tx->use(db);
    // More than the cache holds, so that the transaction has already written to the WAL.
    sql.execute("CREATE TABLE big AS SELECT zeroblob(4000000) AS b");
    auto& native = sql.database();
    SQLite::Statement early(native, "UPDATE big SET b = randomblob(4000000)");
    EXPECT_EQ(ChildProcess([&] {
                  EXPECT_THROW(sql.execute("DELETE FROM big"), UsageError);
                  EXPECT_THROW(native.exec("DELETE FROM big"), SQLite::Exception);
                  EXPECT_THROW(early.exec(), SQLite::Exception);
                  EXPECT_THROW(tx->commit(), UsageError);
                  tx.reset();
                  manager.close();
              }).wait(),
              0);
    tx->commit();
    EXPECT_EQ(plain_sql(path, "PRAGMA integrity_check; SELECT b = zeroblob(4000000) FROM big"),
              "ok,1");
}

TEST_F(Fork, TheChildGetsTheLockThatTheParentHeldAtTheFork) {
    open();
    auto tx = manager.request();
    insert(1);
    ChildProcess child([&] { insert(2, requires_new); });
    tx.commit();
    EXPECT_EQ(child.wait(), 0);
    EXPECT_EQ(stored(), "1,2");
}

TEST_F(Fork, TheChildsCommitsSurviveTheParentsClosing) {
    open();
    ChildProcess child([&] {
        insert(1);
        announce(dir / "opened");
        await(dir / "closed");
        insert(2);
    });
    await(dir / "opened");
    manager.close();
    announce(dir / "closed");
    EXPECT_EQ(child.wait(), 0);
    EXPECT_EQ(stored(), "1,2");
}

}  // namespace
}  // namespace jtx::test
