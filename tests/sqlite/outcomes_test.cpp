// What a commit reports is what the database holds, also where SQLite gives little sign of it.

#include "support.hpp"

namespace jtx::test {
namespace {

using Outcomes = SqliteTest;

TEST_F(Outcomes, AWriteThatNoCountShowsIsKeptAndObeysReadOnly) {
    const auto add_stamp = [](SQLite::Database& database) {
        database.createFunction(
            "stamp", 0, false, nullptr, [](sqlite3_context* call, int, sqlite3_value**) {
                sqlite3_exec(sqlite3_context_db_handle(call), "PRAGMA user_version = 7", nullptr,
                             nullptr, nullptr);
            });
    };
    open({.on_connect = add_stamp});
    const auto stamp = [](Sql sql) { sql.execute("SELECT stamp()"); };
    EXPECT_THROW(run({.propagation = Propagation::never, .read_only = true}, stamp), ReadOnly);
    EXPECT_THROW(run(read_only, stamp), ReadOnly);
    run([&](Sql /*writer*/) {
        EXPECT_THROW(run({.propagation = Propagation::nested, .read_only = true}, stamp), ReadOnly);
    });
    EXPECT_EQ(plain_sql(path, "PRAGMA user_version"), "0");
    run(stamp);
    EXPECT_EQ(plain_sql(path, "PRAGMA user_version"), "7");

    db = manager.add<Sqlite>("no WAL", {.path = dir / "journal.db",
                                        .journal_mode = Sqlite::JournalMode::rollback,
                                        .on_connect = add_stamp});
    run(stamp);
    EXPECT_EQ(plain_sql(dir / "journal.db", "PRAGMA user_version"), "7");
}

TEST_F(Outcomes, ABlobThatIsOpenForWritingStopsTheCommit) {
    open();
    run([](Sql sql) { sql.execute_script("CREATE TABLE b(v); INSERT INTO b VALUES ('old')"); });
    sqlite3_blob* blob = nullptr;
    const auto write = [&](Sql sql) {
        sqlite3_blob_open(sql.database().getHandle(), "main", "b", "v", 1, 1, &blob);
        EXPECT_EQ(sqlite3_blob_write(blob, "new", 3, 0), SQLITE_OK);
    };
    EXPECT_THAT([&] { run(write); }, throws<UsageError>("blob"));
    sqlite3_blob_close(blob);
    EXPECT_EQ(plain_sql(path, "SELECT v FROM b"), "old");
}

TEST_F(Outcomes, AFailedScriptLeavesForeignKeysOn) {
    open();
    run(no_transaction, [](Sql sql) {
        EXPECT_THROW(sql.execute_script("PRAGMA foreign_keys = OFF; not SQL"), ResourceError);
        EXPECT_EQ(sql.query_value<int>("PRAGMA foreign_keys"), 1);
    });
}

TEST_F(Outcomes, AFullDiskInACommitToAttachedFilesIsPartial) {
    open({.on_connect = [&](SQLite::Database& database) {
        database.exec("ATTACH '" + (dir / "other.db").string() + "' AS other");
        database.exec("PRAGMA other.journal_mode = WAL");
    }});
    Disk disk;
    const auto write_both = [&](Sql sql) {
        sql.execute_script("INSERT INTO t VALUES (1); CREATE TABLE other.u(v)");
        disk.write_error = ENOSPC;
    };
    EXPECT_THROW(run(write_both), PartialCommit);
}

TEST_F(Outcomes, AReadOnlyFileIsReadBesideAWriter) {
    namespace fs = std::filesystem;
    plain_sql(path, "CREATE TABLE t(v); INSERT INTO t VALUES (1)");
    fs::permissions(path, fs::perms{0444});
    fs::permissions(dir.path(), fs::perms::all);
    ChildProcess child([&] {
        give_up_root();
        const auto partner = manager.add<Partner>("partner", {.root = dir / "partner"});
        db = manager.add<Sqlite>("db", {.path = path});
        manager.run([&](Transaction& tx) {
            EXPECT_EQ(tx.use(db).query_value<int>("SELECT v FROM t"), 1);
            tx.use(partner);
        });
    });
    EXPECT_EQ(child.wait(), 0);
}

}  // namespace
}  // namespace jtx::test
