// Things that SQLite would drop or misread in silence either work, or are refused by name.

#include <future>

#include "support.hpp"

namespace jtx::test {
namespace {

using Surprises = SqliteTest;

TEST_F(Surprises, NumberedParametersTakeTheArgumentOfTheirNumber) {
    open();
    run([](Sql sql) {
        EXPECT_EQ(sql.query_value<std::string>("SELECT $2 || $1 || $2", "a", "b"), "bab");
        EXPECT_EQ(sql.query_value<std::string>("SELECT :2 || :1", "a", "b"), "ba");
        EXPECT_THAT([&] { sql.execute("SELECT $2, ?", 1, 2); }, throws<UsageError>("$2"));
    });
}

TEST_F(Surprises, OutsideATransactionAStatementThatFailsMidwayLeavesNothing) {
    open();
    run(no_transaction, [](Sql sql) {
        EXPECT_THROW(sql.execute("INSERT OR FAIL INTO t VALUES (1), (2), (1)"), ResourceError);
    });
    EXPECT_EQ(stored(), "");
}

TEST_F(Surprises, ASettingOutsideATransactionHoldsForThoseInside) {
    open();
    const auto enforced = [](int expected) {
        return [=](Sql sql) { EXPECT_EQ(sql.query_value<int>("PRAGMA foreign_keys"), expected); };
    };
    run(no_transaction, [&](Sql sql) {
        sql.execute("PRAGMA foreign_keys = OFF");
        run(enforced(0));
        std::async(std::launch::async, [&] { run(enforced(1)); }).get();
    });
    run(enforced(1));
}

TEST_F(Surprises, ABlobCannotBeWrittenInAReadOnlyRequest) {
    open();
    run([](Sql sql) { sql.execute_script("CREATE TABLE b(v); INSERT INTO b VALUES ('old')"); });
    const auto write = [](Sql sql) {
        sqlite3_blob* blob = nullptr;
        const bool written = sqlite3_blob_open(sql.database().getHandle(), "main", "b", "v", 1, 1,
                                               &blob) == SQLITE_OK &&
                             sqlite3_blob_write(blob, "new", 3, 0) == SQLITE_OK;
        if (sqlite3_blob_close(blob) != SQLITE_OK || !written) {
            throw ReadOnly("SQLite has said no");
        }
    };
    EXPECT_THROW(run(read_only, write), ReadOnly);
    EXPECT_THROW(run({.propagation = Propagation::never, .read_only = true}, write), ReadOnly);
    EXPECT_THROW(run([&](Sql /*writer*/) { run(read_only, write); }), ReadOnly);
    EXPECT_EQ(plain_sql(path, "SELECT v FROM b"), "old");
}

TEST_F(Surprises, RequiredAtomicityRefusesAnAttachedFileThatCommitsApart) {
    manager.set_options({.atomicity = Atomicity::required});
    open({.on_connect = [&](SQLite::Database& database) {
        database.exec("ATTACH '" + (dir / "other.db").string() + "' AS other");
    }});
    run([](Sql sql) { sql.execute("CREATE TABLE other.tree_node(v)"); });
    // The table is named like one that an R*Tree prepares writes to even when it is only read.
    const auto both = [](Sql sql) {
        sql.execute_script("INSERT INTO t VALUES (1); INSERT INTO tree_node VALUES (1)");
    };
    EXPECT_THAT([&] { run(both); }, throws<UsageError>("\"other\" would commit apart"));
    EXPECT_THAT([&] { run(no_transaction, both); },
                throws<UsageError>("\"other\" would commit apart"));
    EXPECT_EQ(stored(), "");
}

TEST_F(Surprises, WhatTheHookSetsHoldsOrIsRefused) {
    open({.on_connect = [](SQLite::Database& database) {
        database.exec("PRAGMA auto_vacuum = INCREMENTAL; PRAGMA page_size = 2048");
        database.setBusyTimeout(7);
    }});
    EXPECT_EQ(plain_sql(path, "PRAGMA auto_vacuum; PRAGMA page_size; PRAGMA journal_mode"),
              "2,2048,wal");
    run([&](Sql writer) {
        EXPECT_EQ(writer.query_value<int>("PRAGMA busy_timeout"), 7);
        run({.propagation = Propagation::requires_new, .read_only = true},
            [](Sql reader) { EXPECT_EQ(reader.query_value<int>("SELECT count(*) FROM t"), 0); });
    });
    db = manager.add<Sqlite>(
        "hooked", {.path = path, .on_connect = [](SQLite::Database& database) {
                       sqlite3_commit_hook(database.getHandle(), [](void*) { return 0; }, nullptr);
                   }});
    EXPECT_THAT([&] { insert(1); }, throws<UsageError>("commit hook"));
}

TEST_F(Surprises, MaintenanceOfVirtualTablesWorksWithAndWithoutATransaction) {
    open();
    run([](Sql sql) {
        sql.execute_script(
            "CREATE VIRTUAL TABLE old USING fts4(text); CREATE VIRTUAL TABLE new USING fts5(text);"
            "CREATE VIRTUAL TABLE boxes USING rtree(id, a, b); INSERT INTO boxes VALUES (1, 0, 1)");
    });
    for (const auto& mode : {Mode{}, no_transaction}) {
        run(mode, [](Sql sql) {
            sql.execute("INSERT INTO old VALUES ('lamp')");
            sql.execute("INSERT INTO new(new) VALUES ('optimize')");
            EXPECT_THAT(sql.query_value<std::string>("SELECT optimize(old) FROM old LIMIT 1"),
                        testing::StartsWith("Index"));
            EXPECT_EQ(sql.query_value<std::string>("SELECT rtreecheck('boxes')"), "ok");
        });
    }
}

TEST_F(Surprises, VacuumIntoRunsBesideAWriterAndInAReadOnlyRequest) {
    open();
    insert(1);
    run([&](Sql writer) {
        writer.execute("INSERT INTO t VALUES (2)");
        run({.propagation = Propagation::not_supported, .read_only = true},
            [&](Sql sql) { sql.execute("VACUUM INTO ?", (dir / "backup.db").string()); });
    });
    EXPECT_EQ(plain_sql(dir / "backup.db", "SELECT v FROM t"), "1");
}

TEST_F(Surprises, AMissingFolderIsCreated) {
    path = dir / "a/b/shop.db";
    open();
    insert(1);
    EXPECT_EQ(stored(), "1");
}

TEST_F(Surprises, NoFolderIsCreatedForATildeThatMeansHome) {
    const auto earlier = std::filesystem::current_path();
    std::filesystem::current_path(path.parent_path());
    db = manager.add<Sqlite>("db", {.path = "~/data/shop.db"});
    std::filesystem::current_path(earlier);
    EXPECT_THAT([&] { insert(1); }, throws<ResourceError>("home folder"));
    EXPECT_FALSE(std::filesystem::exists(dir / "~"));
}

TEST_F(Surprises, ASettingOfADetachedRequestDoesNotReachOtherTasks) {
    open();
    const auto task = manager.detached(no_transaction);
    task.use(db).execute("PRAGMA foreign_keys = OFF");
    EXPECT_EQ(manager.detached().use(db).query_value<int>("PRAGMA foreign_keys"), 1);
    EXPECT_EQ(task.use(db).query_value<int>("PRAGMA foreign_keys"), 0);
}

TEST_F(Surprises, AValueThatDoesNotFitIsRefused) {
    using namespace std::chrono;
    open();
    run([](Sql sql) {
        const auto text = [&](auto time) { return sql.query_value<std::string>("SELECT ?", time); };
        EXPECT_THROW(text((sys_days::max)()), UsageError);
        EXPECT_THROW(text((sys_time<minutes>::min)()), UsageError);
        EXPECT_EQ(text((sys_time<nanoseconds>::min)()), "1677-09-21 00:12:43.145224192");
        EXPECT_THROW(sql.query_value<float>("SELECT 1e39"), UsageError);
        EXPECT_GT(sql.query_value<float>("SELECT 3.4028235e38"), 3e38F);
    });
}

}  // namespace
}  // namespace jtx::test
