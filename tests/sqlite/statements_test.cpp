#include <limits>
#include <thread>

#include "support.hpp"

namespace jtx::test {
namespace {

using Statements = SqliteTest;
using Settings = SqliteTest;

int prepared_statements(const Sql& sql) {
    int count = 0;
    auto* handle = sql.database().getHandle();
    for (auto* each = sqlite3_next_stmt(handle, nullptr); each != nullptr;
         each = sqlite3_next_stmt(handle, each)) {
        ++count;
    }
    return count;
}

TEST_F(Statements, AStatementThatOnceHadNothingToDoStillCommits) {
    open();
    const auto* drop = "DROP TRIGGER IF EXISTS noted";
    const auto* create = "CREATE TRIGGER IF NOT EXISTS noted AFTER INSERT ON t BEGIN SELECT 1; END";
    for (const auto* statement : {drop, create, create, drop, create}) {
        run([&](Sql sql) { sql.execute(statement); });
        EXPECT_EQ(plain_sql(path, "SELECT name FROM sqlite_master WHERE type = 'trigger'"),
                  statement == create ? "noted" : "");
    }
    EXPECT_THROW(run(read_only, [&](Sql sql) { sql.execute(drop); }), ReadOnly);
}

TEST_F(Statements, AnOpenQueryOutlivesChangesOfTheSchemaAndTheirRollback) {
    open();
    run([](Sql sql) { sql.execute("INSERT INTO t VALUES (1), (2), (3)"); });
    for (const bool before_the_query : {true, false}) {
        run([&](Sql sql) {
            if (before_the_query) {
                sql.execute("CREATE TABLE early(v)");
            }
            int sum = 0;
            for (const auto& [value] : sql.query<int>("SELECT v FROM t")) {
                const auto undone = manager.request(nested);
                sql.execute(before_the_query ? "INSERT INTO t VALUES (9)" : "DROP TABLE early");
                sum += value;
            }
            EXPECT_EQ(sum, 6);
        });
    }
}

TEST_F(Statements, AQueryThatIsReadAheadFailsAtItsOwnRow) {
    open();
    run([&](Sql sql) {
        sql.execute_script("CREATE TABLE j(v); INSERT INTO j VALUES (1), (2), ('{')");
        int rows = 0;
        const auto read_all = [&] {
            for (const auto& [value] : sql.query<std::string>("SELECT json(v) FROM j")) {
                manager.request(nested).commit();
                EXPECT_EQ(value, std::to_string(++rows));
            }
        };
        EXPECT_THAT(read_all, throws<ResourceError>("malformed JSON"));
        EXPECT_EQ(rows, 2);
    });
}

TEST_F(Statements, AQueryStaysAStreamWhileTheSchemaIsAsItWas) {
    open();
    run({.timeout = 10s}, [&](Sql sql) {
        sql.execute("CREATE TABLE IF NOT EXISTS t(v)");
        auto endless = sql.query<int>(
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT max(i, 1) FROM n");
        EXPECT_EQ(std::get<0>(*endless.begin()), 1);
        manager.request(nested).commit();
    });
}

TEST_F(Statements, AScriptOfShortStatementsStopsAtTheTimeout) {
    const auto add_nap = [](SQLite::Database& database) {
        database.createFunction(
            "nap", 0, false, nullptr,
            [](sqlite3_context*, int, sqlite3_value**) { std::this_thread::sleep_for(300ms); });
    };
    open({.on_connect = add_nap});
    EXPECT_THROW(run({.timeout = 200ms},
                     [](Sql sql) { sql.execute_script("SELECT nap(); SELECT 1; not SQL"); }),
                 Timeout);
    run(no_transaction, [](Sql sql) { sql.execute_script("PRAGMA wal_checkpoint(TRUNCATE);"); });
    EXPECT_EQ(std::filesystem::file_size(path.string() + "-wal"), 0);
}

TEST_F(Settings, ADatabaseInMemoryNeverPretendsToWriteAFile) {
    open({.path = ":memory:"});
    insert(1);
    run(no_transaction, [&](Sql sql) {
        EXPECT_THAT([&] { sql.execute("VACUUM INTO ?", path.string()); },
                    throws<UsageError>("vfs"));
        EXPECT_THROW(sql.execute("ATTACH ? AS other", path.string()), UsageError);
        sql.execute("VACUUM");
        sql.execute("VACUUM INTO ?",
                    "file:" + path.string() + "?vfs=" + sqlite3_vfs_find(nullptr)->zName);
    });
    EXPECT_EQ(plain_sql(path, "SELECT v FROM t"), "1");
}

TEST_F(Statements, ATimeoutNeverHidesAWriteThatCommittedByItself) {
    // Each commit outlasts its timeout. SQLite looks at the clock every so many steps, so one of
    // these statements ends on a look.
    const auto slow_commits = [](SQLite::Database& database) {
        const auto pause = [](void*, sqlite3*, const char*, int) {
            std::this_thread::sleep_for(5ms);
            return SQLITE_OK;
        };
        sqlite3_wal_hook(database.getHandle(), pause, nullptr);
    };
    open({.on_connect = slow_commits});
    int acknowledged = 0;
    for (int value = 0; value < 200; ++value) {
        try {
            insert(value, {.propagation = Propagation::never, .timeout = 5ms});
            ++acknowledged;
        } catch (const Timeout&) {
            continue;
        }
    }
    run([&](Sql sql) { EXPECT_EQ(sql.query_value<int>("SELECT count(*) FROM t"), acknowledged); });
}

TEST_F(Statements, ValuesComeBackAsTheyWentIn) {
    open();
    const std::string text("a\0'; DROP TABLE t; --\xC3\xA9", 23);
    const Blob bytes{std::byte{0}, std::byte{255}};
    constexpr auto largest = std::numeric_limits<std::int64_t>::max();
    run([&](Sql sql) {
        const auto row = sql.query_row<std::int64_t, double, std::string, Blob, std::optional<int>>(
            "SELECT ?, ?, ?, ?, ?", largest, 0.1, text, bytes, std::nullopt);
        EXPECT_EQ(row, std::tuple(largest, 0.1, text, bytes, std::optional<int>()));
    });
}

TEST_F(Statements, EmptyTextAndBlobsAreNotNull) {
    open();
    run([](Sql sql) {
        EXPECT_EQ(sql.query_value<std::string>("SELECT typeof(?)", std::string_view()), "text");
        EXPECT_EQ(sql.query_value<std::string>("SELECT typeof(?)", Blob()), "blob");
        EXPECT_EQ(sql.query_value<std::optional<Blob>>("SELECT x''"), Blob());
    });
}

TEST_F(Statements, ExecuteCountsOnlyItsOwnRows) {
    open();
    run([](Sql sql) {
        EXPECT_EQ(sql.execute("/* two */ insert INTO t VALUES (7), (8)"), 2);
        EXPECT_EQ(sql.last_insert_id(), 2);
        EXPECT_EQ(sql.execute("WITH a AS (SELECT 1) SELECT * FROM a"), 0);
        EXPECT_EQ(sql.execute("CREATE TABLE u(v)"), 0);
        EXPECT_EQ(sql.execute("WITH a(n) AS (SELECT 7) DELETE FROM t WHERE v IN a RETURNING v"), 1);
        EXPECT_EQ(sql.execute("UPDATE t SET v = 0 WHERE v = 99"), 0);
    });
    EXPECT_EQ(stored(), "8");
}

TEST_F(Statements, MalformedCallsAreRefusedAndDoNothing) {
    open();
    run([](Sql sql) {
        EXPECT_THAT([&] { sql.execute("INSERT INTO t VALUES (?)"); },
                    throws<UsageError>("1 parameter(s), but got 0"));
        EXPECT_THROW(sql.execute("INSERT INTO t VALUES (?)", 1, 2), UsageError);
        EXPECT_THAT([&] { sql.execute("INSERT INTO t VALUES (1); DROP TABLE t"); },
                    throws<UsageError>("execute_script"));
        EXPECT_THAT([&] { sql.execute(std::string_view("DELETE FROM t\0 WHERE 0", 22)); },
                    throws<UsageError>("NUL"));
        EXPECT_THAT([&] { sql.execute(" -- nothing"); }, throws<UsageError>("no statement"));
        EXPECT_THAT([&] { sql.execute("INSERT INTO missing VALUES (1)"); },
                    throws<ResourceError>("no such table: missing"));
        sql.execute("\xEF\xBB\xBFINSERT INTO t VALUES (5);; -- done\r\n /* really */");
        EXPECT_THAT([&] { sql.execute("INSERT INTO t VALUES (5)"); },
                    throws_code(SQLITE_CONSTRAINT_UNIQUE));
    });
    EXPECT_EQ(stored(), "5");
}

TEST_F(Statements, RowsAreStreamed) {
    open();
    run(read_only, [](Sql sql) {
        auto endless = sql.query<int>(
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT i FROM n");
        EXPECT_EQ(endless.next(), std::tuple(1));
        EXPECT_EQ(endless.next(), std::tuple(2));
    });
}

TEST_F(Statements, AQueryOwnsItsArgumentsAndCanRunInsideItself) {
    open();
    run([](Sql sql) {
        sql.execute("INSERT INTO t VALUES ('a'), ('b')");
        const auto* text = "SELECT v || substr(?, 1, 1) FROM t ORDER BY v";
        std::string seen;
        for (const auto& [outer] : sql.query<std::string>(text, std::string(99, '1'))) {
            for (const auto& [inner] : sql.query<std::string>(text, std::string(99, '2'))) {
                seen += outer + inner + ' ';
            }
        }
        EXPECT_EQ(seen, "a1a2 a1b2 b1a2 b1b2 ");
    });
}

TEST_F(Statements, AFailedQueryDoesNotStartOver) {
    open();
    run([](Sql sql) {
        auto rows = sql.query<int>("SELECT 1 UNION ALL SELECT json('{')");
        EXPECT_EQ(rows.next(), std::tuple(1));
        EXPECT_THROW(rows.next(), ResourceError);
        EXPECT_THROW(rows.next(), ResourceError);
    });
}

TEST_F(Statements, AnAbandonedQueryLetsGoOfItsTable) {
    open();
    run([](Sql sql) {
        sql.execute("INSERT INTO t VALUES (1), (2)");
        sql.query<int>("SELECT v FROM t").next();
        EXPECT_NO_THROW(sql.execute("DROP TABLE t"));
    });
}

TEST_F(Statements, HalfReadQueriesSpoilNeitherTheCommitNorTheNextBorrower) {
    open({.pool_size = 1});
    auto tx = manager.request();
    auto returned = tx.use(db).query<int>("INSERT INTO t VALUES (1), (2) RETURNING v");
    EXPECT_EQ(returned.next(), std::tuple(1));
    auto selected = tx.use(db).query<int>("SELECT v FROM t");
    selected.next();
    insert(3, nested);
    tx.commit();

    EXPECT_THROW(selected.next(), UsageError);
    plain_sql(path, "INSERT INTO t VALUES (4)");
    insert(5);
    EXPECT_EQ(stored(), "1,2,3,4,5");
}

TEST_F(Statements, TheCacheIsBoundedAndFollowsTheSchema) {
    open({.statement_cache_size = 4});
    run([](Sql sql) {
        const int before = prepared_statements(sql);
        for (int value = 0; value < 100; ++value) {
            sql.execute("INSERT INTO t VALUES (" + std::to_string(value) + ")");
        }
        EXPECT_LE(prepared_statements(sql), before + 4);
        EXPECT_EQ(sql.query_value<int>("SELECT * FROM t WHERE v = 9"), 9);
        sql.execute("ALTER TABLE t ADD w DEFAULT 3");
        EXPECT_EQ((sql.query_row<int, int>("SELECT * FROM t WHERE v = 9")), std::tuple(9, 3));
    });
}

TEST_F(Statements, AScriptIsAllOrNothingWithOrWithoutATransaction) {
    open();
    for (const auto& mode : {Mode{}, no_transaction}) {
        run(mode, [](Sql sql) {
            sql.execute_script(R"(
                DELETE FROM t;
                CREATE TRIGGER twice AFTER INSERT ON t BEGIN INSERT INTO t VALUES (';'); END;
                INSERT INTO t VALUES (1); -- and the trigger's
                DROP TRIGGER twice)");
            EXPECT_THROW(sql.execute_script("DELETE FROM t; nonsense"), ResourceError);
            EXPECT_THROW(sql.execute_script("DELETE FROM t; COMMIT"), UsageError);
            EXPECT_THROW(sql.execute_script("DELETE FROM t; SELECT ?"), UsageError);
        });
        EXPECT_EQ(stored(), "1,;");
    }
}

TEST_F(Statements, WithoutATransactionEachTakesEffectAtOnce) {
    open();
    run(no_transaction, [&](Sql sql) {
        sql.execute("INSERT INTO t VALUES (1)");
        auto unread = sql.query<int>("INSERT INTO t VALUES (2) RETURNING v");
        sql.database().exec("INSERT INTO t VALUES (3)");
        EXPECT_EQ(sql.last_insert_id(), 3);
        EXPECT_EQ(stored(), "1,2,3");
        sql.execute("VACUUM");
        sql.database().exec("VACUUM");
        EXPECT_THROW(sql.execute("BEGIN"), UsageError);
    });
}

TEST_F(Statements, WithoutATransactionALoopOverRowsCanWriteBesideOtherWriters) {
    open();
    plain_sql(path, "INSERT INTO t VALUES (1), (2)");
    run(no_transaction, [&](Sql sql) {
        for (const auto& [value] : sql.query<int>("SELECT v FROM t")) {
            plain_sql(path, "INSERT INTO t VALUES (" + std::to_string(value + 10) + ")");
            sql.execute("DELETE FROM t WHERE v = ?", value);
        }
    });
    EXPECT_EQ(stored(), "11,12");
}

TEST_F(Statements, SavepointsNest) {
    open();
    run([&](Sql /*sql*/) {
        insert(1, nested);
        auto outer = manager.request(nested);
        insert(2);
        insert(3, nested);
        outer.rollback();
        EXPECT_THROW(insert(1, nested), ResourceError);
        insert(4);
    });
    EXPECT_EQ(stored(), "1,4");
}

// This shows that a run which is meant for a newer SQLite has really loaded one.
TEST(Library, IsRecentEnough) {
    const char* least = std::getenv("JTX_LEAST_SQLITE");
    EXPECT_GE(sqlite3_libversion_number(), std::stoi(least != nullptr ? least : "3037000"));
}

TEST_F(Settings, DefaultsAreSafe) {
    open();
    run(read_only, [](Sql sql) {
        EXPECT_EQ(sql.query_value<std::string>("PRAGMA journal_mode"), "wal");
        EXPECT_EQ(sql.query_value<int>("PRAGMA synchronous"), 2);
        EXPECT_EQ(sql.query_value<int>("PRAGMA foreign_keys"), 1);
    });
}

TEST_F(Settings, EachCanBeChanged) {
    plain_sql(path, "PRAGMA journal_mode = WAL");
    open({.journal_mode = Sqlite::JournalMode::rollback,
          .synchronous = Sqlite::Synchronous::normal,
          .foreign_keys = false});
    run([](Sql sql) {
        EXPECT_EQ(sql.query_value<std::string>("PRAGMA journal_mode"), "delete");
        EXPECT_EQ(sql.query_value<int>("PRAGMA synchronous"), 1);
        EXPECT_EQ(sql.query_value<int>("PRAGMA foreign_keys"), 0);
    });
}

TEST_F(Settings, TheHookRunsOnEachNewConnection) {
    int calls = 0;
    open({.journal_mode = Sqlite::JournalMode::unchanged,
          .on_connect = [&](SQLite::Database& database) {
              ++calls;
              database.exec("PRAGMA page_size = 1024; PRAGMA journal_mode = WAL");
          }});
    insert(1);
    EXPECT_EQ(calls, 1);
    run([&](Sql /*sql*/) {
        run({.propagation = Propagation::requires_new, .read_only = true},
            [](Sql sql) { EXPECT_EQ(sql.query_value<int>("PRAGMA page_size"), 1024); });
    });
    EXPECT_EQ(calls, 2);
}

TEST_F(Settings, AFailingHookCostsNoPlaceInThePool) {
    std::vector<std::string> hooks{"SELECT 1", "BEGIN", "nonsense"};
    const auto next_hook = [&](SQLite::Database& database) {
        const auto sql = hooks.back();
        hooks.pop_back();
        database.exec(sql);
    };
    db = manager.add<Sqlite>("db", {.path = path, .pool_size = 1, .on_connect = next_hook});
    EXPECT_THAT([&] { run([](Sql) {}); }, throws<ResourceError>("on_connect failed"));
    EXPECT_THAT([&] { run([](Sql) {}); }, throws<UsageError>("on_connect left"));
    EXPECT_NO_THROW(run([](Sql) {}));
}

TEST_F(Settings, OneThatARequestMakesDoesNotReachTheNextBorrower) {
    open({.pool_size = 1});
    run(no_transaction, [](Sql sql) {
        sql.execute("PRAGMA foreign_keys = OFF");
        EXPECT_EQ(sql.query_value<int>("PRAGMA foreign_keys"), 0);
    });
    run([](Sql sql) {
        EXPECT_EQ(sql.query_value<int>("PRAGMA foreign_keys"), 1);
        sql.database().exec("PRAGMA query_only = ON");
    });
    run([](Sql sql) { sql.execute("ATTACH ':memory:' AS extra"); });
    run([](Sql sql) { sql.execute("ATTACH ':memory:' AS extra"); });
    insert(1);
    EXPECT_EQ(stored(), "1");
}

TEST_F(Settings, ThoseThatCannotWorkAreRefusedByAdd) {
    EXPECT_THROW(manager.add<Sqlite>("db", {}), UsageError);
    EXPECT_THROW(manager.add<Sqlite>("db", {.path = "file::memory:"}), UsageError);
    EXPECT_THROW(manager.add<Sqlite>("db", {.path = std::string("a\0b", 3)}), UsageError);
    EXPECT_THROW(manager.add<Sqlite>("db", {.path = path, .pool_size = 0}), UsageError);
    EXPECT_THROW(manager.add<Sqlite>("db", {.path = path, .lock_timeout = -1ms}), UsageError);
}

TEST_F(Settings, AFileThatCannotBeOpenedIsNamedAndLeftAlone) {
    const auto use = [&](const Sqlite::Options& options) {
        return [options] {
            JtxTransactionManager other;
            const auto handle = other.add<Sqlite>("db", options);
            other.run([&](Transaction& tx) { tx.use(handle); });
        };
    };
    EXPECT_THAT(use({.path = path, .create = false}), throws<ResourceError>("shop.db"));
    EXPECT_THAT(use({.path = dir / "no/shop.db", .create = false}),
                throws<ResourceError>("No such file"));
    EXPECT_TRUE(std::filesystem::is_empty(dir.path()));

    const std::string text(500, 'x');
    write_file(path, text);
    EXPECT_THAT(use({.path = path}), throws_code(SQLITE_NOTADB));
    EXPECT_EQ(read_file(path), text);
}

TEST_F(Settings, ARelativePathIsFixedByAddWhichOpensNothing) {
    const auto before = std::filesystem::current_path();
    std::filesystem::current_path(dir.path());
    db = manager.add<Sqlite>("db", {.path = "a b?%20#.db"});
    std::filesystem::current_path(before);
    EXPECT_TRUE(std::filesystem::is_empty(dir.path()));
    run([](Sql sql) { sql.execute("CREATE TABLE t(v)"); });
    EXPECT_EQ(plain_sql(dir / "a b?%20#.db", "SELECT name FROM sqlite_master"), "t");
}

TEST_F(Settings, EachDatabaseInMemoryIsApartAndOutlivesItsConnections) {
    open({.path = ":memory:", .pool_size = 1});
    insert(1);
    run([](Sql sql) { sql.execute("PRAGMA cache_size = 10"); });
    const auto other = manager.add<Sqlite>("other", {.path = ":memory:"});
    manager.run([&](Transaction& tx) {
        EXPECT_EQ(tx.use(db).query_value<int>("SELECT v FROM t"), 1);
        EXPECT_EQ(tx.use(other).query_value<int>("SELECT count(*) FROM sqlite_master"), 0);
    });
}

}  // namespace
}  // namespace jtx::test
