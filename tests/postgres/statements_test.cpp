#include <cmath>
#include <cstdint>
#include <limits>
#include <optional>
#include <sstream>
#include <string>
#include <tuple>
#include <vector>

#include "fixture.hpp"

namespace jtx::test {
namespace {

using namespace std::string_literals;
using Statements = OneDatabase;

TEST(Options, ThoseThatCannotWorkAreRefusedWithoutRepeatingThePassword) {
    const std::string url = "postgresql://me@localhost/shop";
    for (const Postgres::Options& options :
         std::vector<Postgres::Options>{{},
                                        {.url = "mysql://me:hunter2@localhost/shop"},
                                        {.url = "postgresql://me:hunter2/x@localhost/shop"},
                                        {.url = "postgresql://me:x@hunter2@localhost/shop"},
                                        {.url = "postgresql://me:hunter2%zz@localhost/shop"},
                                        {.url = "password=x hunter2"},
                                        {.url = url, .pool_size = 0},
                                        {.url = url, .lock_timeout = -1ms},
                                        {.url = url, .connect_timeout = 0ms},
                                        {.url = url, .schema = ""}}) {
        EXPECT_THAT([&] { Postgres{options}; },
                    ThrowsMessage<UsageError>(Not(HasSubstr("hunter2"))))
            << options.url;
    }
}

TEST(Options, AServerThatIsDownIsNamedAtFirstUse) {
    const TempDir empty;
    JtxTransactionManager manager({.on_error = [](const Error&) {}});
    const auto pg = manager.add<Postgres>(
        "orders", {.url = "password=hunter2 host='" + empty.path().string() + "'"});
    manager.run([](Transaction&) {});
    EXPECT_THAT([&] { manager.run([&](Transaction& tx) { tx.use(pg); }); },
                ThrowsMessage<ResourceError>(
                    testing::AllOf(HasSubstr("orders"), Not(HasSubstr("hunter2")))));
}

TEST_F(Statements, ValuesComeBackAsTheyWentIn) {
    auto tx = manager.request();
    const auto sql = tx.use(pg);
    const auto least = std::numeric_limits<std::int64_t>::min();
    const auto text = "it's \\ \"żółć\"; DROP TABLE items; --"s;
    const Blob bytes{std::byte{0}, std::byte{'\\'}, std::byte{255}};

    EXPECT_EQ(sql.query_value<std::int64_t>("SELECT $1::bigint", least), least);
    EXPECT_EQ(sql.query_value<double>("SELECT $1::float8", 0.1 + 0.2), 0.1 + 0.2);
    EXPECT_EQ(sql.query_value<double>("SELECT $1::float8", -HUGE_VAL), -HUGE_VAL);
    EXPECT_TRUE(std::isnan(sql.query_value<double>("SELECT $1::float8", std::nan(""))));
    EXPECT_TRUE(sql.query_value<bool>("SELECT $1::boolean", true));
    EXPECT_EQ(sql.query_value<std::string>("SELECT $1", text), text);
    EXPECT_EQ(sql.query_value<Blob>("SELECT $1::bytea", bytes), bytes);
    EXPECT_EQ(sql.query_value<Blob>("SELECT $1::bytea", Blob{}), Blob{});
    EXPECT_EQ(sql.query_value<std::string>("SELECT $1::bytea", "a\0\\b"s), "a\0\\b"s);
    EXPECT_EQ(sql.query_value<std::optional<int>>("SELECT $1::int", nullptr), std::nullopt);
    EXPECT_EQ(sql.query_value<std::optional<std::string>>("SELECT $1", ""), "");
    EXPECT_EQ(sql.query_value<std::string>("SELECT $1::date + 1", "2024-02-28"), "2024-02-29");

    // sum() and avg() give a numeric, which can be read exactly as text.
    EXPECT_EQ(sql.query_value<int>("SELECT sum(n::bigint) FROM generate_series(1, 4) n"), 10);
    EXPECT_EQ(sql.query_value<double>("SELECT avg(n) FROM generate_series(1, 4) n"), 2.5);
    EXPECT_EQ(sql.query_value<std::string>("SELECT 1.10::numeric"), "1.10");

    EXPECT_EQ(sql.execute("INSERT INTO items VALUES (1, 'a'), (2, $1)", "b"), 2);
    EXPECT_EQ(sql.execute("UPDATE items SET name = name WHERE id > 5"), 0);
    EXPECT_EQ(sql.execute("SELECT * FROM items"), 0);
    EXPECT_EQ((sql.query_row<int, std::string>("SELECT * FROM items WHERE id = $1", 2)),
              std::tuple(2, "b"));
    EXPECT_EQ(sql.query_row<int>("SELECT id FROM items WHERE false"), std::nullopt);
}

TEST_F(Statements, MisuseIsRefusedAndLeavesTheTransactionWhole) {
    auto tx = manager.request();
    const auto sql = tx.use(pg);
    sql.execute("INSERT INTO items VALUES (1)");
    for (const char* refused :
         {"COMMIT", " /* /* nested */ */ end", "-- why\nRollback", "BEGIN", "SAVEPOINT a",
          "RELEASE jtx", "PREPARE TRANSACTION 'x'", "SET TRANSACTION READ ONLY", "DEALLOCATE ALL",
          "COPY items FROM STDIN", "SELECT 'a\\'; COMMIT; --'", "SELECT 1 AS a$$; ABORT; --$$"}) {
        EXPECT_THROW(sql.execute(refused), UsageError) << refused;
        EXPECT_THROW(sql.execute_script("DELETE FROM items; "s + refused), UsageError) << refused;
    }
    EXPECT_THROW(sql.execute("SELECT 1; DELETE FROM items"), UsageError);
    EXPECT_THROW(sql.execute("-- nothing"), UsageError);
    EXPECT_THROW(sql.execute("DELETE FROM items\0 WHERE false"s), UsageError);
    EXPECT_THROW(sql.execute("SELECT $1::int"), UsageError);
    EXPECT_THROW(sql.execute("SELECT 1", 1), UsageError);
    EXPECT_THROW(sql.execute("SELECT $1::text", "a\0b"s), UsageError);
    EXPECT_THROW(sql.execute("SELECT $1::int", Blob(4)), UsageError);

    sql.execute_script(R"(
        SELECT ';COMMIT', E'\';COMMIT', 1 AS ";COMMIT", $x$ $$;COMMIT $x$;
        DO $$ BEGIN INSERT INTO items VALUES (2); END $$;
        CREATE FUNCTION three() RETURNS integer LANGUAGE sql
            BEGIN ATOMIC SELECT CASE WHEN true THEN 3 END; END;
        INSERT INTO items VALUES (three());)");
    EXPECT_EQ(ids(), "");
    tx.commit();
    EXPECT_EQ(ids(), "1 2 3");
}

TEST_F(Statements, AScriptMayBeSavedAsEditorsOnWindowsDo) {
    const auto mark = "\xEF\xBB\xBF"s;
    with_sql({}, [&](auto sql) {
        sql.execute_script(mark + "-- One\r\nINSERT INTO items\r\nVALUES (1);\r\n");
        EXPECT_THROW(sql.execute_script(mark + "COMMIT"), UsageError);
    });
    EXPECT_EQ(ids(), "1");
}

TEST_F(Statements, RowsAreStreamedAndOtherStatementsMayRunBetweenThem) {
    auto tx = manager.request();
    const auto sql = tx.use(pg);
    for (auto [id] : sql.query<int>("SELECT generate_series(1, $1)", 3)) {
        sql.execute("INSERT INTO items VALUES ($1)", id);
    }
    auto left_open = sql.query<int>("SELECT generate_series(1, 10000)");
    EXPECT_EQ(left_open.next(), std::tuple(1));
    tx.commit();
    EXPECT_EQ(ids(), "1 2 3");
    EXPECT_THROW(left_open.next(), UsageError);

    // Collecting these rows would never end.
    tx = manager.request();
    auto endless = tx.use(pg).query<int>("SELECT generate_series(1, 100000000000)");
    EXPECT_EQ(endless.next(), std::tuple(1));
    tx.rollback();

    tx = manager.request();
    auto failing = tx.use(pg).query<int>("SELECT 6 / (3 - n) FROM generate_series(1, 5) n");
    EXPECT_EQ(failing.next(), std::tuple(3));
    EXPECT_EQ(failing.next(), std::tuple(6));
    EXPECT_EQ(sqlstate_of([&] { failing.next(); }), "22012");
    EXPECT_THROW(tx.commit(), RolledBack);
}

TEST_F(Statements, PreparedOnesAreBoundedAndSurviveChangesOfTheSchema) {
    insert(1);
    const auto name = [&] {
        return with_sql({.attempts = 2}, [](Postgres::Access sql) {
            return sql.query_value<std::string>("SELECT name FROM items");
        });
    };
    with_sql({}, [](auto sql) { sql.execute("UPDATE items SET name = '007'"); });
    EXPECT_EQ(name(), "007");
    with_sql({}, [](auto sql) { sql.execute("ALTER TABLE items ALTER name TYPE varchar(9)"); });
    EXPECT_EQ(name(), "007");
    server.query("ALTER TABLE items ALTER name TYPE char(4)");
    EXPECT_EQ(name(), "007 ");

    with_sql({}, [](Postgres::Access sql) {
        for (int n = 0; n < 600; ++n) {
            ASSERT_EQ(sql.query_value<int>("SELECT " + std::to_string(n)), n);
        }
        EXPECT_LE(sql.query_value<int>("SELECT count(*) FROM pg_prepared_statements"), 256);
    });
}

TEST_F(Statements, OneInsertTakesThreeRoundTrips) {
    // This logs a line for each statement that is parsed, bound or run.
    pg = manager.add<Postgres>(
        "logged", {.url = server.url() + " options='-c log_min_duration_statement=0'"});
    insert(1);
    const auto start = server.log().size();
    insert(2);
    std::vector<std::string> lines;
    std::istringstream log(server.log().substr(start));
    for (std::string line; std::getline(log, line);) {
        if (line.find("LOG:") != std::string::npos) {
            lines.push_back(line);
        }
    }
    EXPECT_THAT(lines,
                testing::ElementsAre(HasSubstr("bind"), HasSubstr("BEGIN"), HasSubstr("bind"),
                                     HasSubstr("INSERT"), HasSubstr("COMMIT")));
}

TEST_F(Statements, AQueryThatWritesWithoutATransactionTakesEffectAtOnce) {
    with_sql({.propagation = Propagation::never}, [&](Postgres::Access sql) {
        auto rows =
            sql.query<int>("INSERT INTO items SELECT generate_series(1, 20000) RETURNING id");
        EXPECT_EQ(server.query("SELECT count(*) FROM items"), "20000");
        EXPECT_EQ(rows.next(), std::tuple(1));
    });
}

TEST_F(Statements, TheNextBorrowerFindsNothingOfTheLast) {
    const auto pid = [](Postgres::Access sql) {
        return sql.query_value<int>("SELECT pg_backend_pid()");
    };
    EXPECT_EQ(connections(), "0");
    EXPECT_EQ(with_sql({}, pid), with_sql({}, pid));

    for (const char* temporary :
         {"CREATE TEMP TABLE items (id integer)", "CREATE LOCAL TEMPORARY TABLE items (id integer)",
          "CREATE TABLE pg_temp.items (id integer)", "SELECT 0 AS id INTO TEMP items"}) {
        with_sql({}, [&](auto sql) { sql.execute(temporary); });
    }
    insert(1);
    with_sql({}, [](auto sql) { sql.execute("SET search_path = nowhere"); });
    insert(2);
    with_sql({},
             [](auto sql) { sql.execute("SELECT set_config('search_path', lower('X'), false)"); });
    insert(3);
    EXPECT_EQ(ids(), "1 2 3");
    EXPECT_EQ(connections("state <> 'idle'"), "0");
    EXPECT_EQ(server.query("SELECT count(*) FROM pg_tables WHERE tablename LIKE 'jtx%'"), "0");

    manager.close();
    EXPECT_TRUE(eventually([&] { return connections() == "0"; }));
}

TEST_F(Statements, FollowTheSearchPathOfEachTransaction) {
    for (const std::string schema : {"a", "b"}) {
        server.query("CREATE SCHEMA " + schema);
        server.query("SET search_path = " + schema +
                     "; CREATE TYPE state AS ENUM ('new'); CREATE TABLE t (state state)");
        with_sql({}, [&](auto sql) {
            sql.execute("SELECT set_config('search_path', $1, true)", schema);
            EXPECT_EQ(sql.execute("INSERT INTO t VALUES ($1)", "new"), 1);
        });
    }
}

TEST_F(Statements, LoseNothingToTheOldTypeOfAColumn) {
    const auto stored_after_change = [&](const std::string& from, const std::string& to,
                                         SqlValue before, SqlValue after) {
        const auto table = from + "_to_" + to;
        const auto store = [&](SqlValue value) {
            with_sql({}, [&](auto sql) { sql.execute("UPDATE " + table + " SET it = $1", value); });
        };
        server.query("CREATE TABLE " + table + " AS SELECT NULL::" + from + " AS it");
        store(before);
        server.query("ALTER TABLE " + table + " ALTER it TYPE " + to);
        store(after);
        return server.query("SELECT it FROM " + table);
    };
    EXPECT_EQ(stored_after_change("date", "timestamp", "2024-01-31", "2024-01-31 12:00:00"),
              "2024-01-31 12:00:00");
    EXPECT_EQ(stored_after_change("real", "float8", 0.5, 0.123456789012), "0.123456789012");
    EXPECT_EQ(stored_after_change("integer", "text", "1", "007"), "007");
    EXPECT_EQ(stored_after_change("integer", "bigint", 1, 5000000000), "5000000000");
    EXPECT_EQ(stored_after_change("bytea", "text", "a", "abc"), "abc");
}

TEST_F(Statements, ADomainOverByteaTakesBytes) {
    server.query("CREATE DOMAIN digest AS bytea; CREATE TABLE digests (it digest)");
    with_sql({}, [](auto sql) {
        sql.execute("INSERT INTO digests VALUES ($1), ($2)", "\\x41", Blob{std::byte{0}});
    });
    EXPECT_EQ(server.query("SELECT encode(it, 'hex') FROM digests"), "5c783431\n00");
}

TEST_F(Statements, TheUsersSettingsStandOrAreWarnedOf) {
    std::string warnings;
    manager.set_options({.on_error = [&](const Error& error) { warnings += error.what(); }});
    const auto setting = [&](const std::string& name, Postgres::Options options) {
        options.url = server.url() + " " + options.url;
        pg = manager.add<Postgres>(to_string(Identity::random()), options);
        return with_sql(
            {}, [&](Postgres::Access sql) { return sql.query_value<std::string>("SHOW " + name); });
    };
    EXPECT_EQ(setting("lock_timeout", {.url = "client_encoding=utf-8"}), "5s");
    EXPECT_EQ(setting("lock_timeout", {.url = "options='-c lock_timeout=40s'"}), "40s");
    server.query("ALTER ROLE postgres SET lock_timeout = '2s'");
    EXPECT_EQ(setting("lock_timeout", {}), "2s");
    EXPECT_EQ(setting("lock_timeout", {.lock_timeout = 9s}), "9s");
    EXPECT_EQ(warnings, "");

    EXPECT_EQ(setting("client_encoding", {.url = "client_encoding=LATIN1"}), "UTF8");
    EXPECT_THAT(warnings, HasSubstr("client_encoding"));
    server.query("ALTER ROLE postgres SET standard_conforming_strings = off");
    EXPECT_EQ(setting("standard_conforming_strings", {}), "on");
    EXPECT_THAT(warnings, HasSubstr("standard_conforming_strings"));
}

TEST_F(Statements, TakeAWholeDoubleForAnInteger) {
    with_sql({}, [](auto sql) { sql.execute("INSERT INTO items VALUES ($1)", 100000.0); });
    EXPECT_EQ(ids(), "100000");
}

}  // namespace
}  // namespace jtx::test
