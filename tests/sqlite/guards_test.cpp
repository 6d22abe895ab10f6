#include <cerrno>
#include <thread>

#include "support.hpp"

namespace jtx::test {
namespace {

using Guards = SqliteTest;
using NativeCode = SqliteTest;
using Faults = SqliteTest;

constexpr auto count_for_ever =
    "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n";

constexpr auto every_kind_of_write = std::to_array<const char*>(
    {"INSERT INTO t VALUES (9)", "UPDATE t SET v = 9", "DELETE FROM t", "CREATE TABLE u(v)",
     "CREATE TEMP TABLE u(v)", "DROP TABLE t", "ALTER TABLE t ADD w", "PRAGMA user_version = 9",
     "WITH a AS (SELECT 9) INSERT INTO t SELECT * FROM a RETURNING v", "ANALYZE"});

void expect_writes_refused(const Sql& sql) {
    for (const auto* text : every_kind_of_write) {
        EXPECT_THROW(sql.execute(text), ReadOnly) << text;
        EXPECT_THROW(sql.execute_script(text), ReadOnly) << text;
        EXPECT_THROW((void)sql.query<int>(text), ReadOnly) << text;
        EXPECT_THROW(sql.database().exec(text), SQLite::Exception) << text;
    }
}

TEST_F(Guards, SqlCannotEndTheTransaction) {
    open();
    auto tx = manager.request();
    const auto sql = tx.use(db);
    insert(1, nested);
    for (const auto* text : {"COMMIT", "end", "ROLLBACK", "BEGIN", "SAVEPOINT a", "RELEASE jtx",
                             "ROLLBACK TO jtx", "/**/ COMMIT;"}) {
        EXPECT_THROW(sql.execute(text), UsageError) << text;
        EXPECT_THROW(sql.database().exec(text), SQLite::Exception) << text;
    }
    EXPECT_THROW(SQLite::Transaction inner(sql.database()), SQLite::Exception);
    insert(2);
    EXPECT_EQ(stored(), "");
    tx.commit();
    EXPECT_EQ(stored(), "1,2");
}

TEST_F(Guards, PragmasThatWouldBeIgnoredOrBreakRollbackAreRefused) {
    open();
    run([](Sql sql) {
        EXPECT_THROW(sql.execute("PRAGMA journal_mode = OFF"), UsageError);
        EXPECT_THROW(sql.execute("PRAGMA foreign_keys = OFF"), UsageError);
        EXPECT_NO_THROW(sql.execute_script("PRAGMA foreign_keys = ON; PRAGMA journal_mode = WAL"));
    });
}

// Deferring the checks leaves ON DELETE CASCADE on, so that a rebuild would delete the child rows.
TEST_F(Guards, TheRefusalToSwitchForeignKeysDoesNotAdviseDeferringThem) {
    open();
    EXPECT_THAT([&] { run([](Sql sql) { sql.execute("PRAGMA foreign_keys = OFF"); }); },
                testing::ThrowsMessage<UsageError>(testing::Not(testing::HasSubstr("defer"))));
}

TEST_F(Guards, AfterSqliteRollsBackByItselfNothingIsCommitted) {
    open();
    plain_sql(path,
              "CREATE TRIGGER veto BEFORE INSERT ON t WHEN new.v = 13 "
              "BEGIN SELECT RAISE(ROLLBACK, 'unlucky'); END");
    for (const auto& [text, cause] : {std::pair("INSERT OR ROLLBACK INTO t VALUES (1)", "UNIQUE"),
                                      std::pair("INSERT INTO t VALUES (13)", "unlucky")}) {
        auto tx = manager.request();
        const auto sql = tx.use(db);
        SQLite::Statement early(sql.database(), "INSERT INTO t VALUES (3)");
        auto& native = sql.database();
        insert(1);
        const auto* failing = text;
        EXPECT_THAT([&] { sql.execute(failing); }, throws<ResourceError>(cause));
        EXPECT_THROW(sql.execute("INSERT INTO t VALUES (2)"), RolledBack);
        EXPECT_THROW(native.exec("INSERT INTO t VALUES (2)"), SQLite::Exception);
        EXPECT_THROW(early.exec(), SQLite::Exception);
        EXPECT_THAT([&] { tx.commit(); }, throws<RolledBack>(cause));
        EXPECT_EQ(stored(), "");
    }
    insert(4);
    EXPECT_EQ(stored(), "4");
}

TEST_F(Guards, ASavepointDoesNotSaveATransactionThatSqliteHasRolledBack) {
    open();
    auto tx = manager.request();
    insert(1);
    EXPECT_THROW(run(nested, [](Sql sql) { sql.execute("INSERT OR ROLLBACK INTO t VALUES (1)"); }),
                 ResourceError);
    EXPECT_THROW(insert(2), RolledBack);
    EXPECT_THROW(tx.commit(), RolledBack);
    EXPECT_EQ(stored(), "");
}

TEST_F(Guards, AReadOnlyTransactionRefusesWritesAndLeavesItsConnectionWritable) {
    open({.pool_size = 1});
    insert(1);
    run(read_only, [&](Sql sql) {
        plain_sql(path, "INSERT INTO t VALUES (2)");
        expect_writes_refused(sql);
        EXPECT_EQ(sql.query_value<int>("SELECT count(*) FROM t"), 1);
        EXPECT_NO_THROW(sql.execute("EXPLAIN QUERY PLAN DELETE FROM t"));
    });
    insert(3);
    EXPECT_EQ(stored(), "1,2,3");
}

TEST_F(Guards, AReadOnlyRequestRefusesWritesWhereverItRuns) {
    open();
    run({.propagation = Propagation::supports, .read_only = true}, expect_writes_refused);
    run([&](Sql sql) {
        sql.execute(every_kind_of_write[0]);
        run(read_only, expect_writes_refused);
        insert(1);
    });
    EXPECT_EQ(stored(), "1,9");
}

TEST_F(Guards, VirtualTablesCanBeReadInAReadOnlyTransaction) {
    plain_sql(path,
              "CREATE VIRTUAL TABLE words USING fts5(w); INSERT INTO words VALUES ('red lamp');"
              "CREATE VIRTUAL TABLE boxes USING rtree(id, a, b); INSERT INTO boxes VALUES (7,0,1)");
    open();
    run(read_only, [](Sql sql) {
        auto& native = sql.database();
        EXPECT_EQ(native.execAndGet("SELECT rowid FROM words('lamp')").getInt(), 1);
        EXPECT_EQ(native.execAndGet("SELECT id FROM boxes").getInt(), 7);
        EXPECT_EQ(native.execAndGet("SELECT value FROM json_each('[5]')").getInt(), 5);
    });
}

TEST_F(Guards, ATimeoutStopsARunningStatement) {
    open({.pool_size = 1});
    const Mode brief{.timeout = 30ms};
    EXPECT_THROW(run(brief, [](Sql sql) { sql.execute(count_for_ever); }), Timeout);
    EXPECT_THROW(
        run(brief, [](Sql sql) { sql.execute(std::string("INSERT INTO t ") + count_for_ever); }),
        Timeout);
    EXPECT_THROW(run(brief,
                     [](Sql sql) {
                         sql.execute("INSERT INTO t VALUES (1)");
                         auto& native = sql.database();
                         EXPECT_THROW(native.exec(count_for_ever), SQLite::Exception);
                     }),
                 Timeout);
    insert(2);
    EXPECT_EQ(stored(), "2");
}

TEST_F(Guards, ABrokenDeferredKeyStopsTheCommitBeforeAnyResourceCommits) {
    open();
    const auto later = manager.add<Sqlite>("later", {.path = dir / "later.db"});
    const auto write_both = [&](Transaction& tx) {
        insert(1);
        tx.use(later).execute_script(
            "CREATE TABLE c(id PRIMARY KEY, parent REFERENCES c DEFERRABLE INITIALLY DEFERRED);"
            "INSERT INTO c VALUES (1, 2)");
    };
    EXPECT_THAT([&] { manager.run(write_both); }, throws_code(SQLITE_CONSTRAINT_FOREIGNKEY));
    EXPECT_EQ(stored(), "");
}

TEST_F(NativeCode, EveryKindOfWriteIsCommitted) {
    open();
    run([](Sql sql) { sql.database().exec("INSERT INTO t VALUES ('a')"); });
    run([](Sql sql) { sql.database().exec("CREATE TABLE u AS SELECT 'old' AS v"); });
    run([](Sql sql) { sql.database().exec("PRAGMA user_version = 4"); });
    run([](Sql sql) { sql.execute("PRAGMA application_id = 5"); });
    run([](Sql sql) {
        sqlite3_blob* blob = nullptr;
        sqlite3_blob_open(sql.database().getHandle(), "main", "u", "v", 1, 1, &blob);
        sqlite3_blob_write(blob, "new", 3, 0);
        sqlite3_blob_close(blob);
    });
    EXPECT_EQ(plain_sql(path,
                        "SELECT v FROM t; SELECT v FROM u; PRAGMA user_version; "
                        "PRAGMA application_id"),
              "a,new,4,5");
}

TEST_F(NativeCode, ARollbackBySqliteDoomsTheTransaction) {
    open();
    auto tx = manager.request();
    auto& native = tx.use(db).database();
    native.exec("INSERT INTO t VALUES (1)");
    EXPECT_THROW(native.exec("INSERT OR ROLLBACK INTO t VALUES (1)"), SQLite::Exception);
    EXPECT_EQ(tx.status(), Status::marked_rollback);
    EXPECT_THROW(native.exec("INSERT INTO t VALUES (2)"), SQLite::Exception);
    EXPECT_THROW(tx.commit(), RolledBack);
    EXPECT_EQ(stored(), "");
}

TEST_F(NativeCode, AStatementPreparedEarlierCannotWriteInAReadOnlyRequest) {
    open();
    auto tx = manager.request();
    SQLite::Statement early(tx.use(db).database(), "INSERT INTO t VALUES (1)");
    auto joined = manager.request(read_only);
    EXPECT_THROW(early.exec(), SQLite::Exception);
    joined.rollback();
    EXPECT_THAT([&] { tx.commit(); }, throws<RolledBack>("read-only"));
    EXPECT_EQ(stored(), "");
}

TEST_F(NativeCode, ASuspendedTransactionRefusesItAndGoesOn) {
    open();
    auto tx = manager.request();
    auto& native = tx.use(db).database();
    SQLite::Statement early(native, "INSERT INTO t VALUES (1)");
    manager.run(requires_new, [&](Transaction& /*inner*/) {
        EXPECT_THROW(native.exec("INSERT INTO t VALUES (2)"), SQLite::Exception);
        EXPECT_THROW(early.exec(), SQLite::Exception);
    });
    native.exec("INSERT INTO t VALUES (3)");
    tx.commit();
    EXPECT_EQ(stored(), "3");
}

TEST_F(NativeCode, StatementsLeftOpenSpoilNeitherTheCommitNorTheNextBorrower) {
    open({.pool_size = 1});
    auto tx = manager.request();
    auto& native = tx.use(db).database();
    SQLite::Statement writing(native, "INSERT INTO t VALUES (1), (2) RETURNING v");
    writing.executeStep();
    const auto column = native.execAndGet("SELECT v FROM t");
    insert(3, nested);
    tx.commit();

    plain_sql(path, "INSERT INTO t VALUES (4)");
    insert(5);
    EXPECT_EQ(stored(), "1,2,3,4,5");
}

TEST_F(NativeCode, WhatIsKeptPastTheEndIsRefused) {
    open({.pool_size = 1});
    auto first = manager.request();
    auto& native = first.use(db).database();
    SQLite::Statement kept(native, "INSERT INTO t VALUES (1)");
    first.commit();
    const auto expect_refused = [&] {
        kept.tryReset();
        EXPECT_THROW(kept.exec(), SQLite::Exception);
        EXPECT_THROW(native.exec("INSERT INTO t VALUES (2)"), SQLite::Exception);
    };

    expect_refused();
    run([&](Sql sql) {
        expect_refused();
        sql.database().exec("INSERT INTO t VALUES (3)");
        std::thread(expect_refused).join();
        sql.execute("PRAGMA cache_size = 10");  // This has the connection closed.
    });
    expect_refused();
    manager.close();
    expect_refused();
    EXPECT_EQ(stored(), "3");
}

TEST_F(NativeCode, HooksThatItReplacesAreBackForTheNextBorrower) {
    open({.pool_size = 1});
    run([](Sql sql) { sqlite3_set_authorizer(sql.database().getHandle(), nullptr, nullptr); });
    run([](Sql sql) { EXPECT_THROW(sql.execute("COMMIT"), UsageError); });
}

TEST_F(Faults, AFullDiskAtTheCommitIsAClearFailure) {
    open();
    {
        Disk disk;
        disk.write_error = ENOSPC;
        EXPECT_THAT([&] { insert(1); }, throws_code(SQLITE_FULL));
    }
    insert(2);
    EXPECT_EQ(stored(), "2");
}

TEST_F(Faults, AnIoErrorInAStatementIsNotFollowedByAutocommit) {
    open();
    auto tx = manager.request();
    const auto sql = tx.use(db);
    {
        Disk disk;
        disk.write_error = EIO;
        EXPECT_THAT([&] { sql.execute("INSERT INTO t VALUES (zeroblob(4000000))"); },
                    throws_code(SQLITE_IOERR_WRITE));
    }
    EXPECT_THROW(sql.execute("INSERT INTO t VALUES (1)"), RolledBack);
    EXPECT_THROW(tx.commit(), RolledBack);
    EXPECT_EQ(stored(), "");
}

TEST_F(Faults, AFailedSyncIsAnUnknownOutcome) {
    open();
    for (const auto& mode : {Mode{}, no_transaction}) {
        Disk disk;
        disk.failing_syncs = 1;
        EXPECT_THROW(insert(1, mode), OutcomeUnknown);
    }
    insert(2);
    EXPECT_EQ(stored(), "2");
}

TEST_F(Faults, AFullDiskUnderTheSecondOfTwoDatabasesIsFoundBeforeTheFirstCommits) {
    db = manager.add<Sqlite>("db", {.path = ":memory:"});
    const auto later = manager.add<Sqlite>("later", {.path = path});
    auto tx = manager.request();
    tx.use(db).execute("CREATE TABLE t(v)");
    tx.use(later).execute("CREATE TABLE t(v)");
    {
        Disk disk;
        disk.write_error = ENOSPC;
        EXPECT_THAT([&] { tx.commit(); }, throws_code(SQLITE_FULL));
    }
    run([](Sql sql) { EXPECT_EQ(sql.query_value<int>("SELECT count(*) FROM sqlite_master"), 0); });
}

}  // namespace
}  // namespace jtx::test
