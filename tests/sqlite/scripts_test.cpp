// Scripts as people and generators write them, compared with the sqlite3 shell.

#include <random>

#include "support.hpp"

namespace jtx::test {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

class Scripts : public SqliteTest {
protected:
    void alone(const std::string& script) {
        run(no_transaction, [&](Sql sql) { sql.execute_script(script); });
    }
};

std::string random_script(std::mt19937& random) {
    static const std::vector<std::string> statements{
        "INSERT INTO parent VALUES (NULL)",
        "INSERT INTO parent VALUES (NULL), (NULL)",
        "INSERT INTO child SELECT max(id) FROM parent",
        "DELETE FROM parent WHERE id = (SELECT min(id) FROM parent)",
        ("CREATE TABLE other(id INTEGER PRIMARY KEY); INSERT INTO other SELECT id FROM parent;\r\n"
         "DROP TABLE parent; ALTER TABLE other RENAME TO parent"),
        ("CREATE TRIGGER IF NOT EXISTS noted AFTER DELETE ON child BEGIN\n"
         "  INSERT INTO log VALUES ('gone; ' || old.id); END"),
        "BEGIN",
        "BEGIN IMMEDIATE TRANSACTION",
        "COMMIT",
        "END TRANSACTION",
        "ROLLBACK",
        "SAVEPOINT a",
        "SAVEPOINT \"B\"",
        "RELEASE a",
        "ROLLBACK TO b",
        "RELEASE SAVEPOINT b",
        "PRAGMA foreign_keys = OFF",
        "pragma main.foreign_keys(1)",
        "PRAGMA defer_foreign_keys = ON",
        "PRAGMA user_version = 3",
        "PRAGMA synchronous = OFF",
        "PRAGMA temp_store = MEMORY",
        "PRAGMA journal_mode = MEMORY",
        "PRAGMA auto_vacuum = FULL",
        "PRAGMA wal_checkpoint",
        "VACUUM",
        "/* a remark; */ SELECT count(*) FROM child",
        "ATTACH ':memory:' AS side; CREATE TABLE side.x AS SELECT 1; DETACH side"};
    std::string script =
        "\xEF\xBB\xBF-- made up\r\nPRAGMA foreign_keys = ON; CREATE TABLE log(note);\n"
        "CREATE TABLE parent(id INTEGER PRIMARY KEY); INSERT INTO parent VALUES (1), (2);\n"
        "CREATE TABLE child(id REFERENCES parent ON DELETE CASCADE); INSERT INTO child VALUES "
        "(1);\n";
    bool open = false;
    for (int count = 0; count < 12; ++count) {
        const auto& next = statements[random() % statements.size()];
        const bool begins = next.starts_with("BEGIN");
        const bool needs_none =
            next == "VACUUM" || next.starts_with("ATTACH") || next.ends_with("synchronous = OFF");
        const bool ends = next == "COMMIT" || next == "ROLLBACK" || next.starts_with("END");
        if (!((begins || needs_none) && open) && !(ends && !open)) {
            script += next + ";\n";
            open = (open || begins || next.starts_with("SAVEPOINT")) && !ends;
        }
    }
    return script + (open ? "COMMIT;" : "");
}

std::string contents(const std::filesystem::path& database) {
    return plain_sql(database,
                     "SELECT name FROM sqlite_master ORDER BY 1; SELECT 'p' || id FROM parent;"
                     "SELECT 'c' || id FROM child; SELECT note FROM log; PRAGMA user_version;"
                     "PRAGMA auto_vacuum");
}

TEST_F(Scripts, GeneratedOnesGiveWhatTheShellGives) {
    std::mt19937 random(11);
    int compared = 0;
    for (int round = 0; round < 200; ++round) {
        const auto script = random_script(random);
        const auto name = std::to_string(round);
        if (run_shell(dir / (name + ".shell"), script)) {
            SCOPED_TRACE(script);
            JtxTransactionManager own({.on_error = [](const Error&) {}});
            const auto added = own.add<Sqlite>("db", {.path = dir / name});
            own.run(no_transaction, [&](Transaction& tx) { tx.use(added).execute_script(script); });
            ASSERT_EQ(contents(dir / name), contents(dir / (name + ".shell")));
            ++compared;
        }
    }
    EXPECT_GT(compared, 30);
}

TEST_F(Scripts, TheirOwnTransactionsAndForeignKeyPragmasLeaveThemAllOrNothing) {
    open();
    EXPECT_THAT(
        [&] {
            alone(
                "BEGIN; INSERT INTO t VALUES (1); COMMIT;\nPRAGMA foreign_keys = OFF;\n\n"
                "INSERT INTO t VALUES (1); INSERT INTO t VALUES (2)");
        },
        throws<ResourceError>("line 4 of the script: UNIQUE"));
    EXPECT_THAT([&] { alone("INSERT INTO t VALUES (1);\nBEGIN; SELECT 1"); },
                throws<UsageError>("line 2 of the script: the transaction that begins here"));
    EXPECT_THROW(alone("INSERT INTO t VALUES (1); DETACH nothing"), ResourceError);
    EXPECT_EQ(stored(), "");
}

TEST_F(Scripts, AFailureAfterAVacuumSaysWhatIsCommitted) {
    open();
    EXPECT_THROW(alone("VACUUM; INSERT INTO t VALUES (1); nonsense"), ResourceError);
    EXPECT_THAT(
        [&] { alone("INSERT INTO t VALUES (1);\nVACUUM;\nINSERT INTO t VALUES (2);\nnonsense"); },
        throws<PartialCommit>("before the one at line 2 are committed"));
    EXPECT_EQ(stored(), "1");
}

// The shell starts with foreign keys off, so there this script keeps the row too.
TEST_F(Scripts, ForeignKeysThatAreFirstSwitchedOffInTheirOwnTransactionAreOff) {
    open();
    alone(
        "CREATE TABLE child(v REFERENCES t(v) ON DELETE CASCADE);"
        "INSERT INTO t VALUES (1); INSERT INTO child VALUES (1)");
    alone("BEGIN; PRAGMA foreign_keys = OFF; DROP TABLE t; CREATE TABLE t(v UNIQUE); COMMIT");
    EXPECT_EQ(plain_sql(path, "SELECT v FROM child"), "1");
    run([](Sql sql) { EXPECT_EQ(sql.query_value<int>("PRAGMA foreign_keys"), 1); });
}

TEST_F(Scripts, InATransactionARefusalNamesTheLineAndPointsToMigrate) {
    open();
    for (const std::string refused : {"BEGIN", "COMMIT", "PRAGMA foreign_keys = OFF", "VACUUM",
                                      "PRAGMA journal_mode = OFF", "PRAGMA synchronous = OFF"}) {
        run([&](Sql sql) {
            EXPECT_THAT(
                [&] { sql.execute_script("INSERT INTO t VALUES (1);\n-- now\n" + refused); },
                testing::AllOf(throws<Error>("line 3"), throws<Error>("migrate")));
        });
    }
    EXPECT_EQ(stored(), "");
}

TEST_F(Scripts, ADumpLoadsBesideTheTablesOfJtx) {
    manager.add<Partner>("partner", {.root = dir / "partner"});
    open();
    alone(
        "CREATE VIRTUAL TABLE words USING fts5(text); INSERT INTO words VALUES ('a lamp');"
        "CREATE TABLE s(id INTEGER PRIMARY KEY AUTOINCREMENT); INSERT INTO s VALUES (7); ANALYZE");
    const auto dump = run_shell(path, ".dump").value();
    ASSERT_THAT(dump, HasSubstr("jtx_identity"));

    db = manager.add<Sqlite>("restored", {.path = dir / "restored.db"});
    run([](Sql /*this creates the tables*/) {});
    const auto identity = plain_sql(dir / "restored.db", "SELECT identity FROM jtx_identity");
    alone(dump);
    run([&](Sql sql) {
        EXPECT_EQ(sql.query_value<std::string>("SELECT text FROM words('lamp')"), "a lamp");
        EXPECT_EQ(sql.query_value<std::string>("SELECT identity FROM jtx_identity"), identity);
    });
}

TEST_F(Scripts, TheLayoutOfANewDatabaseHoldsAndASkippedPragmaIsReported) {
    db = manager.add<Sqlite>("db", {.path = path});
    alone(
        "PRAGMA page_size = 8192; PRAGMA auto_vacuum = INCREMENTAL;\n"
        "PRAGMA journal_mode = OFF; CREATE TABLE t(v)");
    EXPECT_EQ(plain_sql(path, "PRAGMA page_size; PRAGMA auto_vacuum; PRAGMA journal_mode"),
              "8192,2,wal");
    EXPECT_THAT(warnings, ElementsAre(HasSubstr("line 2 of the script: PRAGMA journal_mode")));
}

TEST_F(Scripts, OneForABulkLoadMayLockTheDatabaseExclusively) {
    manager.add<Partner>("partner", {.root = dir / "partner"});
    const std::string exclusive = "PRAGMA locking_mode = EXCLUSIVE;";
    const std::string page_size = "PRAGMA page_size = 8192;";
    for (const auto& start : {exclusive, exclusive + page_size, page_size + exclusive}) {
        path += "x";
        db = manager.add<Sqlite>(path.filename().string(), {.path = path, .lock_timeout = 0ms});
        alone(start + "CREATE TABLE t(v); INSERT INTO t VALUES (1)");
        insert(2);
        manager.recover();  // This leaves a second connection open.
        alone(exclusive + "INSERT INTO t VALUES (3)");
        EXPECT_EQ(stored(), "1,2,3");
    }
}

TEST_F(Scripts, ARollbackToASavepointMayNameItsTransaction) {
    open();
    alone(
        "BEGIN TRANSACTION load; INSERT INTO t VALUES (1); SAVEPOINT a; INSERT INTO t VALUES (2);"
        "ROLLBACK TRANSACTION load TO a; COMMIT TRANSACTION load");
    EXPECT_EQ(stored(), "1");
}

}  // namespace
}  // namespace jtx::test
