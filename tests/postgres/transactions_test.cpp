#include <csignal>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>

#include "fixture.hpp"

namespace jtx::test {
namespace {

using Transactions = OneDatabase;

const Mode nested{.propagation = Propagation::nested};
const Mode separate{.propagation = Propagation::requires_new};
const Mode without{.propagation = Propagation::not_supported};

TEST_F(Transactions, AnAbortedOneNeverPassesForCommitted) {
    auto tx = manager.request();
    const auto sql = tx.use(pg);
    sql.execute("INSERT INTO items VALUES (1)");
    EXPECT_EQ(sqlstate_of([&] { sql.execute("INSERT INTO items VALUES (1)"); }), "23505");
    EXPECT_EQ(tx.status(), Status::marked_rollback);
    EXPECT_THROW(sql.execute("INSERT INTO items VALUES (2)"), RolledBack);
    EXPECT_THAT([&] { tx.commit(); }, ThrowsMessage<RolledBack>(HasSubstr("duplicate key")));
    EXPECT_EQ(ids(), "");

    server.query("CREATE TABLE notes (item integer REFERENCES items INITIALLY DEFERRED)");
    tx = manager.request();
    tx.use(pg).execute_script("INSERT INTO items VALUES (1); INSERT INTO notes VALUES (2)");
    EXPECT_EQ(sqlstate_of([&] { tx.commit(); }), "23503");
    EXPECT_EQ(tx.status(), Status::rolled_back);
    EXPECT_EQ(ids(), "");
}

TEST_F(Transactions, ANestedRequestContainsAFailedStatement) {
    manager.run([&](Transaction&) {
        EXPECT_THROW(manager.run(nested,
                                 [&](Transaction&) {
                                     insert(1);
                                     insert(2, nested);
                                     insert(1);
                                 }),
                     ResourceError);
        insert(3, nested);
        EXPECT_THROW(with_sql(nested,
                              [](Postgres::Access sql) {
                                  sql.execute("INSERT INTO items VALUES (4)");
                                  EXPECT_THROW(sql.execute("SELECT 1 / 0"), ResourceError);
                              }),
                     RolledBack);
        insert(5);
    });
    EXPECT_EQ(ids(), "3 5");
}

TEST_F(Transactions, WithoutOneEachStatementTakesEffectAtOnce) {
    with_sql(without, [&](Postgres::Access sql) {
        sql.execute("INSERT INTO items VALUES (1)");
        EXPECT_EQ(ids(), "1");
        EXPECT_THROW(sql.execute_script("INSERT INTO items VALUES (2); SELECT 1 / 0"),
                     ResourceError);
        sql.execute("VACUUM items");
        EXPECT_EQ(sql.query_value<int>("INSERT INTO items VALUES (3) RETURNING id"), 3);
        EXPECT_EQ(ids(), "1 3");
    });
}

TEST_F(Transactions, ReadOnlyHoldsForWritesThatTheTextDoesNotShow) {
    server.query(
        "CREATE FUNCTION sneak() RETURNS void LANGUAGE sql AS 'INSERT INTO items VALUES (9)'");
    const auto write = [&](const Mode& mode) {
        with_sql(mode, [](Postgres::Access sql) {
            EXPECT_THROW(sql.execute("INSERT INTO items VALUES (9)"), ReadOnly);
            EXPECT_EQ(sql.query_value<int>("SELECT 1"), 1);
            sql.execute("SELECT sneak()");
        });
    };
    EXPECT_THROW(write({.read_only = true}), ReadOnly);
    EXPECT_THROW(write({.propagation = Propagation::supports, .read_only = true}), ReadOnly);
    manager.run([&](Transaction&) {
        insert(1);
        EXPECT_THROW(write({.propagation = Propagation::nested, .read_only = true}), ReadOnly);
        with_sql({.read_only = true}, [](auto sql) { sql.execute("SELECT 1"); });
        insert(2);
    });
    EXPECT_EQ(ids(), "1 2");
}

TEST_F(Transactions, IsolationIsTheServersAndLostRacesAreConflicts) {
    const auto level = [&](Isolation isolation) {
        return with_sql({.isolation = isolation}, [](Postgres::Access sql) {
            return sql.query_value<std::string>("SHOW transaction_isolation");
        });
    };
    EXPECT_EQ(level(Isolation::serializable), "serializable");
    EXPECT_EQ(level(Isolation::repeatable_read), "repeatable read");
    EXPECT_EQ(level(Isolation::resource_default), "read committed");

    // Each of two transactions counts the rows and adds one: only a commit finds the cycle.
    const auto append = [](Postgres::Access sql, int base) {
        sql.execute("INSERT INTO items SELECT count(*) + $1 FROM items", base);
    };
    int tries = 0;
    with_sql({.isolation = Isolation::serializable, .attempts = 2}, [&](auto outer) {
        append(outer, 10);
        if (++tries == 1) {
            with_sql(
                {.propagation = Propagation::requires_new, .isolation = Isolation::serializable},
                [&](auto inner) { append(inner, 20); });
        }
    });
    EXPECT_EQ(tries, 2);
    EXPECT_EQ(ids(), "11 20");
}

TEST_F(Transactions, ADeadlockAndALockThatStaysAreConflicts) {
    PostgresClient other(server.url());
    other.query("SET deadlock_timeout = '1min'; BEGIN; INSERT INTO items VALUES (2)");
    const auto hasty = manager.add<Postgres>("hasty", {.url = server.url(), .lock_timeout = 30ms});
    EXPECT_THROW(manager.run([&](Transaction& tx) {
        tx.use(hasty).execute("INSERT INTO items VALUES (2)");
    }),
                 Conflict);

    auto tx = manager.request();
    tx.use(pg).execute_script("SET LOCAL deadlock_timeout = 10; INSERT INTO items VALUES (1)");
    const std::jthread rival([&] { other.query("INSERT INTO items VALUES (1)"); });
    EXPECT_TRUE(eventually([&] {
        return server.query(
                   "SELECT count(*) FROM pg_locks JOIN pg_stat_activity USING (pid) "
                   "WHERE NOT granted AND application_name = ''") == "1";
    }));
    EXPECT_THAT([&] { tx.use(pg).execute("INSERT INTO items VALUES (2)"); },
                ThrowsMessage<Conflict>(HasSubstr("deadlock")));
    tx.rollback();
}

TEST_F(Transactions, WaitingForTheThreadsOwnRowIsASelfDeadlock) {
    manager.run([&](Transaction&) {
        insert(1);
        EXPECT_THROW(insert(1, separate), SelfDeadlock);
        EXPECT_THROW(insert(1, without), SelfDeadlock);
        insert(2, separate);
    });
    EXPECT_EQ(ids(), "1 2");
}

TEST_F(Transactions, TheDeadlineStopsARunningStatementAndASilentServer) {
    insert(1);
    for (const auto propagation : {Propagation::required, Propagation::supports}) {
        EXPECT_THROW(with_sql({.propagation = propagation, .timeout = 200ms},
                              [](auto sql) {
                                  sql.execute("INSERT INTO items SELECT 2 FROM pg_sleep(3600)");
                              }),
                     Timeout);
        EXPECT_TRUE(eventually([&] { return connections("state <> 'idle'") == "0"; }));
    }

    int backend = 0;
    EXPECT_THROW(with_sql({.timeout = 300ms},
                          [&](Postgres::Access sql) {
                              backend = sql.query_value<int>("SELECT pg_backend_pid()");
                              ::kill(backend, SIGSTOP);
                              sql.execute("INSERT INTO items VALUES (3)");
                          }),
                 Timeout);
    if (backend != 0) {
        ::kill(backend, SIGCONT);
    }
    insert(4);
    EXPECT_EQ(ids(), "1 4");
}

TEST_F(Transactions, ASuspendedOnePastItsDeadlineGivesUpItsRows) {
    auto late = manager.request({.timeout = 1s});
    insert(1);
    auto token = manager.suspend();
    insert(1, {.attempts = 10});
    manager.resume(token);
    EXPECT_THROW(late.commit(), Error);
    EXPECT_EQ(late.status(), Status::rolled_back);
    EXPECT_EQ(ids(), "1");
}

TEST_F(Transactions, ARestartFailsOnlyTheOneThatWasOpen) {
    insert(1);
    server.restart();
    insert(2);

    auto tx = manager.request();
    insert(3);
    server.restart();
    EXPECT_THROW(tx.commit(), ResourceError);
    EXPECT_EQ(tx.status(), Status::rolled_back);
    insert(4);
    EXPECT_EQ(ids(), "1 2 4");
}

TEST_F(Transactions, ACommitWithNoAnswerIsUnknown) {
    server.query(R"(
        CREATE FUNCTION hang_up() RETURNS trigger LANGUAGE plpgsql AS
            'BEGIN PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(60); END';
        CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON items INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION hang_up())");
    EXPECT_THROW(insert(1), OutcomeUnknown);
    EXPECT_THROW(insert(1, without), OutcomeUnknown);
}

TEST_F(Transactions, TheChildOfAForkLeavesTheParentsConnectionsAlone) {
    auto tx = manager.request();
    insert(1);
    insert(2, separate);
    ChildProcess child([&] {
        EXPECT_THROW(tx.use(pg).execute("DELETE FROM items"), UsageError);
        {
            const auto dropped = std::move(tx);
        }
        insert(3, separate);
    });
    EXPECT_EQ(child.wait(), 0);
    insert(4, separate);
    tx.commit();
    EXPECT_EQ(ids(), "1 2 3 4");
}

TEST_F(Transactions, MoreThreadsThanConnectionsLoseNoUpdate) {
    server.query("INSERT INTO items VALUES (0)");
    const auto small =
        manager.add<Postgres>("small", {.url = server.url(), .pool_size = 2, .lock_timeout = 1min});
    const auto increment = [&](Transaction& tx) {
        const auto sql = tx.use(small);
        sql.execute("UPDATE items SET id = $1", sql.query_value<int>("SELECT id FROM items") + 1);
    };
    std::vector<std::jthread> threads(6);
    for (auto& thread : threads) {
        thread = std::jthread([&] {
            for (int round = 0; round < 20; ++round) {
                manager.run({.isolation = Isolation::repeatable_read, .attempts = 1000}, increment);
            }
        });
    }
    threads.clear();
    EXPECT_EQ(ids(), "120");
}

TEST_F(Transactions, AnOpenQueryFollowsTheDeadlineOfTheCurrentRequest) {
    const auto* many_rows = "SELECT generate_series(1, 200000)";
    with_sql({}, [&](auto sql) {
        with_sql({.timeout = 500ms},
                 [&](auto inner) { (void)inner.template query<int>(many_rows).begin(); });
        std::this_thread::sleep_for(500ms);
        sql.execute("INSERT INTO items VALUES (1)");
    });
    EXPECT_EQ(ids(), "1");
}

TEST_F(Transactions, AnInnerTimeoutNeverCostsTheOuterTransaction) {
    const Mode brief{.propagation = Propagation::nested, .read_only = true, .timeout = 2ms};
    const auto until_stopped = [](auto sql) {
        while (true) {
            sql.execute("SELECT 1");
        }
    };
    with_sql({}, [&](auto sql) {
        for (int round = 0; round < 20; ++round) {
            EXPECT_THROW(with_sql(brief, until_stopped), Timeout);
        }
        sql.execute("INSERT INTO items VALUES (1)");
    });
    EXPECT_EQ(ids(), "1");
}

TEST_F(Transactions, ABranchWithNoSignOfAWriteStillCommits) {
    const auto other = manager.add<Postgres>("other", {.url = server.url()});
    manager.run([&](Transaction& tx) {
        tx.use(pg).execute("SELECT 1");
        tx.use(other).execute("SELECT 1");
    });
    EXPECT_EQ(connections("query = 'ROLLBACK'"), "0");
}

TEST_F(Transactions, WithoutOneARequestDoesNotGoOnWithoutItsSettings) {
    with_sql({.propagation = Propagation::never}, [&](auto sql) {
        sql.execute("SET search_path = nowhere");
        server.restart();
        EXPECT_EQ(sqlstate_of([&] { sql.execute("INSERT INTO items VALUES (1)"); }), "08006");
    });
}

TEST_F(Transactions, WithoutOneAWriteInAWithClauseEndsBeforeItsFirstRow) {
    server.query("CREATE TABLE late (id integer UNIQUE INITIALLY DEFERRED)");
    const auto* twice = "WITH i AS (INSERT INTO late VALUES (1), (1) RETURNING id) SELECT * FROM i";
    with_sql({.propagation = Propagation::never}, [&](auto sql) {
        EXPECT_EQ(sqlstate_of([&] { (void)sql.template query<int>(twice).begin(); }), "23505");
    });
}

TEST_F(Transactions, AnErrorInUnreadRowsIsNeverLost) {
    server.query(
        "CREATE TABLE late (id integer UNIQUE INITIALLY DEFERRED);"
        "CREATE FUNCTION twice() RETURNS SETOF integer LANGUAGE sql AS "
        "'INSERT INTO late VALUES (1), (1) RETURNING id'");
    const auto* long_failing = "SELECT 1 / (900 - n) FROM generate_series(1, 900) n";
    std::string warning;
    manager.set_options({.on_error = [&](const Error& error) { warning = error.message(); }});
    with_sql(without, [&](Postgres::Access sql) {
        EXPECT_EQ(sqlstate_of([&] { (void)sql.query<int>("SELECT twice()"); }), "23505");
        (void)sql.query<int>(long_failing);
    });
    const auto names_the_cause = testing::AllOf(HasSubstr("earlier query"), HasSubstr("by zero"));
    EXPECT_THAT(warning, names_the_cause);

    auto tx = manager.request();
    insert(1);
    (void)tx.use(pg).query<int>(long_failing);
    EXPECT_THAT([&] { tx.commit(); }, ThrowsMessage<ResourceError>(names_the_cause));
    EXPECT_EQ(ids(), "");
}

TEST_F(Transactions, AProcedureThatCommitsAndThenFailsDoesNotPassForUndone) {
    const auto run = [&](const std::string& text) {
        with_sql(without, [&](auto sql) { sql.execute(text); });
    };
    const auto body = [](int id, const std::string& step) {
        return "$$ BEGIN INSERT INTO items VALUES (" + std::to_string(id) + "); " + step +
               "; RAISE 'no'; END $$";
    };
    server.query("CREATE PROCEDURE whole() LANGUAGE plpgsql AS " + body(1, "NULL"));
    EXPECT_THROW(run("CALL whole()"), ResourceError);
    EXPECT_THROW(run("DO " + body(2, "NULL")), ResourceError);
    EXPECT_EQ(ids(), "");

    server.query("CREATE PROCEDURE stepwise() LANGUAGE plpgsql AS " + body(3, "COMMIT"));
    EXPECT_THROW(run("CALL stepwise()"), OutcomeUnknown);
    EXPECT_THROW(run("DO " + body(4, "COMMIT")), OutcomeUnknown);
    EXPECT_EQ(ids(), "3 4");
}

TEST_F(Transactions, ATimeoutCancelsUnderAnotherRoleOnAServerThatIsFull) {
    server.query(
        "CREATE ROLE owners; CREATE ROLE shop LOGIN IN ROLE owners;"
        "ALTER ROLE shop SET role = owners");
    pg = manager.add<Postgres>("shop", {.url = server.url() + " user=shop"});
    with_sql({}, [&](Postgres::Access sql) {
        server.query("ALTER ROLE shop CONNECTION LIMIT 0");
        EXPECT_THROW(with_sql({.propagation = Propagation::nested, .timeout = 200ms},
                              [](auto inner) { inner.execute("SELECT pg_sleep(3600)"); }),
                     Timeout);
        EXPECT_EQ(sql.query_value<int>("SELECT 1"), 1);
    });
}

}  // namespace
}  // namespace jtx::test
