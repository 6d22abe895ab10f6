#include <future>
#include <string>
#include <thread>
#include <vector>

#include "fixture.hpp"

namespace jtx::test {
namespace {

/// "pooled" is the database behind a PgBouncer that has two backends open.
class Pooler : public OneDatabase {
protected:
    Pooler() {
        PostgresClient first(pooler.url());
        first.query("BEGIN");
        PostgresClient(pooler.url()).query("SELECT 1");
        first.query("COMMIT");
        pg = manager.add<Postgres>("pooled", {.url = pooler.url()});
    }

    /// What other clients find on the two backends.
    [[nodiscard]] std::string on_both_backends(const std::string& sql) const {
        PostgresClient first(pooler.url());
        PostgresClient second(pooler.url());
        first.query("BEGIN");
        second.query("BEGIN");
        auto found = first.query(sql) + " " + second.query(sql);
        first.query("COMMIT");
        second.query("COMMIT");
        return found;
    }

    PostgresPooler pooler{server, 2};
};

TEST_F(Pooler, EachClientRunsItsOwnStatementsOnWhicheverBackend) {
    server.query("INSERT INTO items SELECT generate_series(1, 3)");
    JtxTransactionManager other;
    const auto deleter = other.add<Postgres>("deleter", {.url = pooler.url()});
    for (const auto propagation : {Propagation::required, Propagation::never}) {
        for (int round = 0; round < 9; ++round) {
            other.run({.propagation = propagation}, [&](Transaction& tx) {
                EXPECT_EQ(tx.use(deleter).execute("DELETE FROM items WHERE id = $1", -1), 0);
            });
            // Two requests for each of the other's, so that both meet both backends.
            for (int id = 1; id <= 2; ++id) {
                with_sql({.propagation = propagation}, [&](Postgres::Access sql) {
                    EXPECT_EQ(sql.query_value<int>("SELECT id FROM items WHERE id = $1", id), id);
                    EXPECT_EQ(sql.query_value<std::string>("SELECT $1::bytea", "\\x41"), "\\x41");
                    EXPECT_THROW(sql.execute("SELECT $1::int"), UsageError);
                });
            }
        }
    }
    EXPECT_EQ(ids(), "1 2 3");
}

TEST_F(Pooler, SettingsHoldForTheRequestAndLeakToNobody) {
    server.query("CREATE ROLE tenant");
    const auto* state =
        "SELECT concat_ws('/', current_setting('lock_timeout'), current_setting('work_mem'),"
        " current_user, nullif(current_setting('app.user', true), ''), to_regclass('scratch'))";
    for (const auto propagation : {Propagation::required, Propagation::never}) {
        with_sql({.propagation = propagation}, [&](Postgres::Access sql) {
            EXPECT_EQ(sql.query_value<std::string>(state), "5s/4MB/postgres");
            sql.execute("DO $$ BEGIN SET work_mem = '7MB'; END $$");
            sql.execute("SET work_mem = '9MB'");
            sql.execute("SELECT set_config('app.user', $1, false)", "ann");
            sql.execute("CREATE TEMP TABLE scratch (id integer)");
            sql.execute("SET ROLE tenant");
            if (propagation == Propagation::never) {
                EXPECT_THROW(sql.execute("SELECT 1 / 0"), ResourceError);
                EXPECT_THAT([&] { sql.execute("VACUUM"); },
                            ThrowsMessage<UsageError>(HasSubstr("pooler")));
            }
            for (int round = 0; round < 3; ++round) {
                EXPECT_EQ(sql.query_value<std::string>(state), "5s/9MB/tenant/ann/scratch");
            }
        });
        EXPECT_EQ(on_both_backends(state), "0/4MB/postgres 0/4MB/postgres");
    }
}

TEST_F(Pooler, WithoutATransactionEachStatementTakesEffectAtOnce) {
    server.query(
        "CREATE PROCEDURE add_item(id integer) LANGUAGE plpgsql AS "
        "'BEGIN INSERT INTO items VALUES (id); COMMIT; END'");
    with_sql({.propagation = Propagation::never}, [&](Postgres::Access sql) {
        sql.execute("INSERT INTO items VALUES ($1)", 1);
        EXPECT_EQ(ids(), "1");
        EXPECT_THROW(sql.execute_script("INSERT INTO items VALUES (9); SELECT 1 / 0"),
                     ResourceError);
        sql.execute("DO $$ BEGIN INSERT INTO items VALUES (2); END $$");
        sql.execute("VACUUM items");
        sql.execute("CREATE INDEX CONCURRENTLY ON items (name)");
        sql.execute("CALL add_item($1)", 3);
        sql.execute("SET work_mem = '9MB'");
        sql.execute("INSERT INTO items VALUES ($1)", 4);
        EXPECT_EQ(ids(), "1 2 3 4");
    });
}

TEST_F(Pooler, ATimeoutCancelsItsOwnStatementAndNoOther) {
    insert(1);
    insert(2);
    PostgresClient holder(server.url());
    holder.query("SELECT pg_advisory_lock(1)");
    auto bystander = std::async(std::launch::async, [&] {
        return PostgresClient(pooler.url()).query("SELECT 'done' FROM pg_advisory_xact_lock(1)");
    });
    const auto running = [&] {
        return server.query(
            "SELECT count(*) FROM pg_stat_activity WHERE wait_event IN ('advisory', 'PgSleep')");
    };
    EXPECT_TRUE(eventually([&] { return running() == "1"; }));
    for (const auto propagation : {Propagation::required, Propagation::never}) {
        EXPECT_THROW(with_sql({.propagation = propagation, .timeout = 300ms},
                              [](auto sql) { sql.execute("SELECT pg_sleep(3600)"); }),
                     Timeout);
        EXPECT_TRUE(eventually([&] { return running() == "1"; }));
    }
    holder.query("SELECT pg_advisory_unlock(1)");
    EXPECT_EQ(bystander.get(), "done");
}

TEST_F(Pooler, WaitingForTheThreadsOwnRowIsASelfDeadlock) {
    const PostgresPooler roomy(server, 4);
    pg = manager.add<Postgres>("roomy", {.url = roomy.url(), .lock_timeout = 1min});
    manager.run([&](Transaction&) {
        insert(1);
        EXPECT_THROW(insert(1, {.propagation = Propagation::requires_new}), SelfDeadlock);
    });
}

TEST_F(Pooler, TwoPhaseCommitsOfOneRowNeedNoSpareBackend) {
    JtxTransactionManager program({.on_error = [](const Error&) {}});
    std::vector<Handle<Postgres>> databases;
    for (const auto* name : {"left_db", "right_db"}) {
        server.create_database(name);
        server.query("CREATE TABLE counter AS SELECT 0 AS n", name);
        databases.push_back(
            program.add<Postgres>(name, {.url = pooler.url(name), .lock_timeout = 1h}));
    }
    std::vector<std::jthread> threads(6);
    for (auto& thread : threads) {
        thread = std::jthread([&] {
            for (int round = 0; round < 15; ++round) {
                program.run([&](Transaction& tx) {
                    for (const auto& database : databases) {
                        tx.use(database).execute("UPDATE counter SET n = n + $1", 1);
                    }
                });
            }
        });
    }
    threads.clear();
    EXPECT_EQ(server.query("SELECT n FROM counter", "left_db"), "90");
    EXPECT_EQ(server.query("SELECT n FROM counter", "right_db"), "90");
}

using VanishingStatements = OneDatabase;

TEST_F(VanishingStatements, FailNoRequestWhereNoPoolerIsToBeSeen) {
    server.query(
        "CREATE FUNCTION forget() RETURNS void LANGUAGE plpgsql AS "
        "$$ BEGIN EXECUTE 'DEALLOCATE ALL'; END $$");
    int id = 0;
    for (const auto propagation : {Propagation::required, Propagation::never}) {
        pg = manager.add<Postgres>("fresh" + std::to_string(id), {.url = server.url()});
        for (int round = 0; round < 2; ++round) {
            with_sql({.propagation = propagation}, [&](Postgres::Access sql) {
                sql.execute("INSERT INTO items VALUES ($1)", ++id);
                sql.execute("SELECT forget()");
            });
        }
    }
    EXPECT_EQ(ids(), "1 2 3 4");
}

}  // namespace
}  // namespace jtx::test
