#include <list>
#include <thread>

#include "support.hpp"

namespace jtx::test {
namespace {

constexpr const char* family =
    "CREATE TABLE parent(id INTEGER PRIMARY KEY);"
    "CREATE TABLE child(id REFERENCES parent ON DELETE CASCADE);"
    "INSERT INTO parent VALUES (1); INSERT INTO child VALUES (1);";
const std::string rebuild =
    "CREATE TABLE \"new_parent\"(id INTEGER PRIMARY KEY, name TEXT);\r\n"
    "INSERT INTO new_parent(id) SELECT id FROM parent;\r\nDROP TABLE parent;\r\n"
    "ALTER TABLE new_parent RENAME TO parent;\r\n";

class Migrate : public SqliteTest {
protected:
    void add(Sqlite::Options options = {}) {
        options.path = options.path.empty() ? path : options.path;
        db = manager.add<Sqlite>("db", std::move(options));
    }
    int to(const std::vector<Migration>& steps) { return migrate(manager, db, steps); }
    std::string version() { return plain_sql(path, "PRAGMA user_version"); }
};

TEST_F(Migrate, RunsOnlyTheStepsThatAreLacking) {
    add();
    int calls = 0;
    const auto step = [&](Transaction& tx) {
        tx.use(db).execute("INSERT INTO t VALUES (?)", ++calls);
    };
    EXPECT_EQ(to({}), 0);
    EXPECT_EQ(to({"CREATE TABLE t(v)", step}), 2);
    EXPECT_EQ(to({"CREATE TABLE t(v)", step, std::string_view("-- nothing"), step}), 4);
    EXPECT_EQ(stored() + " " + version(), "1,2 4");
}

TEST_F(Migrate, ARebuildKeepsChildRowsInEveryShapeOfScript) {
    add();
    std::vector<Migration> steps{family};
    const std::vector<std::string> scripts{
        rebuild,
        "\xEF\xBB\xBFPRAGMA foreign_keys=off;\r\nBEGIN TRANSACTION;" + rebuild +
            "END; PRAGMA foreign_keys=on",
        "PRAGMA defer_foreign_keys=ON; PRAGMA foreign_keys=OFF;" + rebuild +
            "PRAGMA foreign_key_check; PRAGMA foreign_keys=ON; PRAGMA defer_foreign_keys=OFF;" +
            rebuild,
        "PRAGMA synchronous=OFF; BEGIN; DELETE FROM child; ROLLBACK; BEGIN;" + rebuild +
            "COMMIT; VACUUM"};
    for (const auto& script : scripts) {
        steps.emplace_back(script);
        steps.emplace_back([this, script](Transaction& tx) { tx.use(db).execute_script(script); });
    }
    EXPECT_EQ(to(steps), 9);
    EXPECT_EQ(plain_sql(path, "SELECT id FROM child; PRAGMA freelist_count"), "1,0");
    EXPECT_THAT(warnings, testing::IsEmpty());
}

TEST_F(Migrate, AViolationNamesTableAndRowAndTheKeysAreBackAfterwards) {
    add({.pool_size = 1});
    EXPECT_THAT(
        [&] { to({family, "INSERT INTO child VALUES (5)"}); },
        throws<ResourceError>("rowid 2 in the table \"child\" refers to no row of \"parent\""));
    EXPECT_THAT(
        [&] {
            to({family,
                "CREATE TABLE w(a, b, id REFERENCES parent, PRIMARY KEY(a, b)) WITHOUT ROWID;"
                "INSERT INTO w VALUES ('fine', 1, 1), ('lost', 2, 9)"});
        },
        throws<ResourceError>("primary key \"'lost', 2\" in the table \"w\""));
    const auto late = [&](Transaction& tx) {
        tx.before_commit([&] { manager.current().value().use(db).execute("DELETE FROM parent"); });
    };
    EXPECT_THROW(to({family, late}), ResourceError);
    EXPECT_EQ(version(), "1");
    run([](Sql sql) { EXPECT_THROW(sql.execute("INSERT INTO child VALUES (5)"), ResourceError); });
}

TEST_F(Migrate, AStepThatFailsLeavesNothingAndKeepsItsException) {
    add({.path = ":memory:"});
    EXPECT_THROW(to({family, [](Transaction& /*tx*/) { throw std::domain_error("mine"); }}),
                 std::domain_error);
    EXPECT_THROW(to({family, [](Transaction& tx) { tx.set_rollback_only(); }}), RolledBack);
    EXPECT_THROW(to({family, "BEGIN; DELETE FROM child; COMMIT; nonsense"}), ResourceError);
    run([&](Sql sql) {
        EXPECT_EQ(sql.query_value<int>("SELECT count(*) FROM child"), 1);
        EXPECT_EQ(sql.query_value<int>("PRAGMA user_version"), 1);
        EXPECT_THROW(to({family}), UsageError);
    });
}

TEST_F(Migrate, ANewerDatabaseIsRefusedUntouched) {
    plain_sql(path, "CREATE TABLE t(v); PRAGMA user_version = 3");
    const auto before = read_file(path);
    manager.add<Partner>("partner", {.root = dir / "partner"});
    add();
    EXPECT_THAT([&] { to({family}); }, throws<ResourceError>("version 3, which is newer"));
    EXPECT_EQ(read_file(path), before);
}

TEST_F(Migrate, AnUpToDateDatabaseNeedsNoWriteLockAndGetsNoTable) {
    plain_sql(path, "PRAGMA journal_mode = WAL; PRAGMA user_version = 1");
    SQLite::Database writer(path, SQLite::OPEN_READWRITE);
    writer.exec("BEGIN IMMEDIATE");
    manager.add<Partner>("partner", {.root = dir / "partner"});
    add({.lock_timeout = 0ms});
    EXPECT_EQ(to({family}), 1);
    run(read_only,
        [](Sql sql) { EXPECT_EQ(sql.query_value<int>("SELECT count(*) FROM sqlite_master"), 0); });
}

TEST_F(Migrate, OfManyProcessesOneRunsEachStepHoweverLongItTakes) {
    std::list<ChildProcess> children;
    for (int count = 0; count < 6; ++count) {
        children.emplace_back([&] {
            add({.lock_timeout = 500ms});
            const auto slow = [&](Transaction& tx) {
                tx.use(db).execute("INSERT INTO t VALUES (1)");
                std::this_thread::sleep_for(700ms);
            };
            EXPECT_EQ(to({"CREATE TABLE t(v)", slow, "INSERT INTO t VALUES (2)"}), 3);
        });
    }
    for (auto& child : children) {
        EXPECT_EQ(child.wait(), 0);
    }
    EXPECT_EQ(stored(), "1,2");
}

TEST_F(Migrate, AStepOverTwoResourcesHappensOnceThroughAKill) {
    Handle<Partner> partner;
    const std::vector<Migration> steps{"CREATE TABLE t(v)", [&](Transaction& tx) {
                                           tx.use(db).execute("INSERT INTO t VALUES (1)");
                                           tx.use(partner);
                                       }};
    for (const auto& dying : {Partner::Options{.root = dir / "partner", .after_prepare = crash},
                              Partner::Options{.root = dir / "partner", .before_finish = crash}}) {
        ChildProcess child([&] {
            partner = manager.add<Partner>("partner", dying);
            add();
            to(steps);
        });
        ASSERT_EQ(child.wait(), ChildProcess::killed);
    }
    partner = manager.add<Partner>("partner", {.root = dir / "partner"});
    add();
    manager.recover();
    EXPECT_EQ(to(steps), 2);
    EXPECT_EQ(stored() + read_file(dir / "partner/committed").value_or(""), "1x");
}

TEST_F(Migrate, TheLayoutThatAScriptAsksForHolds) {
    manager.add<Partner>("partner", {.root = dir / "partner"});
    add();
    const auto* first = "PRAGMA page_size = 1024; PRAGMA auto_vacuum = FULL; CREATE TABLE t(v)";
    to({first});
    EXPECT_EQ(plain_sql(path, "PRAGMA page_size; PRAGMA auto_vacuum"), "1024,1");
    to({first, "PRAGMA auto_vacuum = NONE; VACUUM; PRAGMA user_version = 40"});
    EXPECT_EQ(plain_sql(path, "PRAGMA auto_vacuum; PRAGMA user_version"), "0,2");
    EXPECT_THAT(warnings, testing::ElementsAre(testing::HasSubstr("sets user_version to 40")));
}

TEST_F(Migrate, AFunctionMaySwitchForeignKeysAsAScriptMay) {
    add({.pool_size = 1});
    const auto step = [&](Transaction& tx) {
        const auto sql = tx.use(db);
        sql.execute("PRAGMA foreign_keys = ON");
        sql.database().exec("PRAGMA foreign_keys = ON;" + rebuild);
        EXPECT_THAT([&] { sql.execute("BEGIN"); }, throws<UsageError>("execute_script"));
    };
    EXPECT_EQ(to({family, step}), 2);
    EXPECT_EQ(plain_sql(path, "SELECT id FROM child"), "1");
    run([](Sql sql) { EXPECT_THROW(sql.execute("PRAGMA foreign_keys = OFF"), UsageError); });
}

TEST_F(Migrate, TheKeysOfAnAttachedFileAreCheckedToo) {
    plain_sql(dir / "other.db", family);
    add({.on_connect = [&](SQLite::Database& database) {
        database.exec("ATTACH '" + (dir / "other.db").string() + "' AS other");
    }});
    EXPECT_THAT([&] { to({"DELETE FROM parent"}); }, throws<ResourceError>("table \"child\""));
    EXPECT_EQ(plain_sql(dir / "other.db", "SELECT id FROM parent"), "1");
}

TEST_F(Migrate, AnErrorSaysThatNothingIsCommittedOnlyIfNoStepWas) {
    add();
    const auto claim = throws<ResourceError>("committed nothing");
    EXPECT_THAT([&] { to({family, "nonsense"}); }, testing::Not(claim));
    EXPECT_EQ(version(), "1");
    EXPECT_THAT([&] { to({family, "nonsense"}); }, claim);
}

TEST_F(Migrate, ItWorksOnADatabaseThatThePoolHasToItself) {
    add({.pool_size = 1, .lock_timeout = 0ms, .on_connect = [](SQLite::Database& database) {
             database.exec("PRAGMA locking_mode = EXCLUSIVE");
         }});
    EXPECT_EQ(to({family}), 1);
    EXPECT_EQ(to({family, rebuild}), 2);
}

TEST_F(Migrate, AnEncodingThatComesTooLateIsReported) {
    manager.add<Partner>("partner", {.root = dir / "partner"});
    add();
    to({"PRAGMA encoding = 'UTF-8'", "PRAGMA encoding = 'UTF-16le'; CREATE TABLE t(v)"});
    EXPECT_THAT(warnings, testing::ElementsAre(testing::HasSubstr("encoding has no effect")));
}

TEST_F(Migrate, ThePageSizeHoldsThoughAnotherProgramIsLookingAtTheFile) {
    plain_sql(path, "PRAGMA journal_mode = WAL");
    std::optional<SQLite::Database> other(std::in_place, path, SQLite::OPEN_READWRITE);
    other->exec("PRAGMA user_version");
    std::thread closer([&] {
        std::this_thread::sleep_for(100ms);
        other.reset();
    });
    add({.lock_timeout = 1h});
    EXPECT_NO_THROW(to({"PRAGMA page_size = 1024; CREATE TABLE t(v)"}));
    closer.join();
    EXPECT_EQ(plain_sql(path, "PRAGMA page_size"), "1024");
}

}  // namespace
}  // namespace jtx::test
