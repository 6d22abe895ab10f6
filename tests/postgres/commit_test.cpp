#include <atomic>
#include <functional>
#include <stdexcept>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "fixture.hpp"

namespace jtx::test {
namespace {

using testing::SizeIs;

constexpr const char* tables_without_history =
    "CREATE TABLE jtx_identity (format integer PRIMARY KEY, seed text NOT NULL);"
    "CREATE TABLE jtx_decisions (id text PRIMARY KEY, decision text NOT NULL)";

/// A program with two databases. Whichever commits first is the decider.
struct Program {
    explicit Program(const PostgresServer& server, const Postgres::Options& base = {})
        : left(add("left", server, base)), right(add("right", server, base)) {}

    Handle<Postgres> add(const std::string& name, const PostgresServer& server,
                         Postgres::Options options) {
        options.url = server.url(name + "_db") + " " + options.url;
        return manager.add<Postgres>(name, std::move(options));
    }

    Outcome insert(int id, Mode mode = {}) {
        auto tx = manager.request(std::move(mode));
        tx.use(left).execute("INSERT INTO items VALUES ($1)", id);
        tx.use(right).execute("INSERT INTO items VALUES ($1)", id);
        return tx.commit();
    }

    /// Calls `action` once, after the next step of that kind on a resource.
    void after(EventKind kind, std::function<void()> action) {
        trap = [kind, action = std::move(action)](const Event& event) mutable {
            if (event.kind == kind && !event.resource.empty() && action) {
                std::exchange(action, nullptr)();
            }
        };
    }

    Observer trap = [](const Event&) {};
    std::atomic<int> errors = 0;
    JtxTransactionManager manager{{.on_error = [this](const Error&) { ++errors; },
                                   .observer = [this](const Event& event) { trap(event); }}};
    Handle<Postgres> left;
    Handle<Postgres> right;
};

class TwoDatabases : public testing::Test {
protected:
    explicit TwoDatabases(PostgresServer::Options options = {}) : server(options) {
        for (const char* name : {"left_db", "right_db"}) {
            server.create_database(name);
            server.query("CREATE TABLE items (id integer PRIMARY KEY INITIALLY DEFERRED)", name);
        }
    }

    /// What the query gives in each database.
    [[nodiscard]] std::string both(const std::string& sql) const {
        return server.query(sql, "left_db") + "/" + server.query(sql, "right_db");
    }
    [[nodiscard]] std::string ids() const {
        return both("SELECT string_agg(id::text, ' ' ORDER BY id) FROM items");
    }
    [[nodiscard]] std::string records() const { return both("SELECT count(*) FROM jtx_decisions"); }
    [[nodiscard]] std::string prepared() const {
        return server.query("SELECT count(*) FROM pg_prepared_xacts");
    }
    void die_after(EventKind kind, int id) {
        ChildProcess child([&] {
            Program program(server);
            program.after(kind, crash);
            program.insert(id);
        });
        ASSERT_EQ(child.wait(), ChildProcess::killed);
    }

    PostgresServer server;
};

TEST_F(TwoDatabases, CommitTogetherOrNotAtAll) {
    Program program(server);
    EXPECT_EQ(program.insert(1).status, Status::committed);
    server.query("INSERT INTO items VALUES (2)", "left_db");
    server.query("INSERT INTO items VALUES (3)", "right_db");
    EXPECT_EQ(sqlstate_of([&] { program.insert(2); }), "23505");
    EXPECT_EQ(sqlstate_of([&] { program.insert(3); }), "23505");
    EXPECT_EQ(ids(), "1 2/1 3");
    EXPECT_EQ(prepared(), "0");

    // A write that only the server sees counts, and a branch that only read is not prepared.
    for (const auto& [statement, prepares] :
         {std::pair{"SELECT count(*) FROM items", false},
          std::pair{"WITH gone AS (DELETE FROM items RETURNING 1) SELECT * FROM gone", true}}) {
        bool seen = false;
        program.after(EventKind::prepare, [&] { seen = true; });
        program.manager.run([&, sql = statement](Transaction& tx) {
            tx.use(program.left).execute("UPDATE items SET id = id + 10");
            tx.use(program.right).execute(sql);
        });
        EXPECT_EQ(seen, prepares) << statement;
    }
    EXPECT_EQ(ids(), "21 22/");
    EXPECT_EQ(program.errors, 0);
}

TEST_F(TwoDatabases, RecoveryFinishesWhatADeadProgramLeftAlsoAfterARestart) {
    server.query("BEGIN; PREPARE TRANSACTION 'of another program'", "right_db");
    die_after(EventKind::claim, 1);
    die_after(EventKind::prepare, 2);
    Program program(server);
    EXPECT_THAT(program.manager.in_doubt(), SizeIs(1));
    EXPECT_THAT(program.manager.recover().rolled_back, SizeIs(1));

    die_after(EventKind::commit, 3);
    server.restart();
    EXPECT_THAT(ids(), testing::AnyOf("3/", "/3"));
    EXPECT_THAT(program.manager.recover().committed, SizeIs(1));
    EXPECT_THAT(program.manager.recover().committed, IsEmpty());
    EXPECT_EQ(ids(), "3/3");
    EXPECT_EQ(records(), "0/0");
    EXPECT_EQ(server.query("SELECT gid FROM pg_prepared_xacts"), "of another program");
}

TEST_F(TwoDatabases, RecoveryWorksThroughAPooler) {
    const PostgresPooler pooler(server, 3);
    const Postgres::Options pooled{.url = pooler.address(), .lock_timeout = 1min};
    const auto die_pooled = [&](EventKind kind, int id) {
        ChildProcess child([&] {
            Program program(server, pooled);
            program.after(kind, crash);
            program.insert(id);
        });
        ASSERT_EQ(child.wait(), ChildProcess::killed);
    };
    Program program(server, pooled);
    die_pooled(EventKind::commit, 1);
    EXPECT_THAT(program.manager.recover().committed, SizeIs(1));
    program.insert(2);
    die_pooled(EventKind::prepare, 3);
    program.insert(3);
    EXPECT_EQ(ids(), "1 2 3/1 2 3");
    EXPECT_EQ(prepared(), "0");
}

TEST_F(TwoDatabases, AStatementSettlesTheBranchThatHoldsItsRow) {
    Program program(server, {.lock_timeout = 1min});
    program.insert(1);
    die_after(EventKind::prepare, 2);
    // The key is deferred, so this waits in PREPARE or, with a timeout, in a statement before it.
    program.insert(2);
    die_after(EventKind::prepare, 3);
    program.insert(3, {.timeout = 1min});
    EXPECT_EQ(ids(), "1 2 3/1 2 3");
    EXPECT_EQ(prepared(), "0");
}

TEST_F(TwoDatabases, AskingWaitsForALiveClaim) {
    Program owner(server);
    Program other(server, {.lock_timeout = 1min});
    std::jthread recovery;
    owner.after(EventKind::prepare, [&] {
        recovery =
            std::jthread([&] { EXPECT_THAT(other.manager.recover().rolled_back, IsEmpty()); });
        EXPECT_TRUE(eventually([&] {
            return server.query("SELECT count(*) FROM pg_locks WHERE NOT granted") == "1";
        }));
    });
    EXPECT_EQ(owner.insert(1).status, Status::committed);
    recovery.join();
    EXPECT_EQ(ids(), "1/1");
}

TEST_F(TwoDatabases, TheOwnerLearnsThatRecoveryFinishedItsBranch) {
    Program owner(server);
    Program other(server);
    owner.after(EventKind::commit,
                [&] { EXPECT_THAT(other.manager.recover().committed, SizeIs(1)); });
    const auto outcome = owner.insert(1);
    EXPECT_EQ(outcome.of("left"), BranchState::committed);
    EXPECT_EQ(outcome.of("right"), BranchState::committed);
    EXPECT_EQ(ids(), "1/1");
}

TEST_F(TwoDatabases, TheServerDropsTheClaimOfAnOwnerThatHangs) {
    Program owner(server, {.claim_timeout = 300ms});
    Program other(server, {.lock_timeout = 1min});
    owner.after(EventKind::prepare,
                [&] { EXPECT_THAT(other.manager.recover().rolled_back, SizeIs(1)); });
    EXPECT_THROW(owner.insert(1), ResourceError);
    EXPECT_EQ(ids(), "/");
    EXPECT_EQ(records(), "0/0");
    EXPECT_EQ(prepared(), "0");
}

TEST_F(TwoDatabases, ARestartInMidCommitLeavesThemInAgreement) {
    Program program(server);
    for (const auto step : {EventKind::claim, EventKind::prepare}) {
        program.after(step, [&] { server.restart(); });
        EXPECT_THROW(program.insert(1), ResourceError);
        EXPECT_THAT(program.manager.recover().in_doubt, IsEmpty());
        EXPECT_EQ(ids(), "/");
    }
    program.after(EventKind::commit, [&] { server.crash(); });
    const auto outcome = program.insert(2);
    EXPECT_EQ(outcome.status, Status::committed);
    EXPECT_EQ(outcome.resources.at(1).state, BranchState::pending);
    server.restart();
    EXPECT_THAT(program.manager.recover().committed, SizeIs(1));
    EXPECT_EQ(ids(), "2/2");
    EXPECT_EQ(prepared(), "0");
}

TEST_F(TwoDatabases, RecordsDoNotPileUpAtAnyIsolation) {
    Program program(server);
    int id = 0;
    for (const auto isolation : {Isolation::read_committed, Isolation::serializable}) {
        for (int round = 0; round < 200; ++round) {
            program.insert(++id, {.isolation = isolation});
        }
        const auto count = "SELECT count(*) < 130 FROM jtx_decisions";
        EXPECT_EQ(both(count), "t/t");
    }
    program.manager.close();
    EXPECT_EQ(records(), "0/0");
    EXPECT_EQ(program.errors, 0);
}

TEST_F(TwoDatabases, ACopyOfTheDeciderDoesNotAnswerForIt) {
    die_after(EventKind::prepare, 1);
    const auto holder = server.query("SELECT database FROM pg_prepared_xacts");
    const std::string decider = holder == "left_db" ? "right_db" : "left_db";
    server.query("CREATE DATABASE copy TEMPLATE " + decider);

    JtxTransactionManager manager({.on_error = [](const Error&) {}});
    manager.add<Postgres>("copy", {.url = server.url("copy")});
    const auto pg = manager.add<Postgres>("pg", {.url = server.url(holder), .lock_timeout = 400ms});
    EXPECT_THAT(manager.recover().in_doubt, SizeIs(1));
    EXPECT_THROW(manager.run([&](Transaction& tx) { tx.use(pg).execute("LOCK items"); }), InDoubt);

    server.query("ALTER DATABASE " + decider + " RENAME TO renamed");
    manager.add<Postgres>("original", {.url = server.url("renamed")});
    EXPECT_THAT(manager.recover().rolled_back, SizeIs(1));
}

TEST_F(TwoDatabases, ACopyOfTheDeciderCommitsFromARecordThatItHolds) {
    EXPECT_EQ(both(tables_without_history), "/");
    for (const bool by_dump : {false, true}) {
        die_after(EventKind::commit, by_dump ? 2 : 1);
        const auto holder = server.query("SELECT database FROM pg_prepared_xacts");
        const std::string decider = holder == "left_db" ? "right_db" : "left_db";
        const std::string copy = by_dump ? "restored" : "cloned";
        server.query("CREATE DATABASE " + copy + (by_dump ? "" : " TEMPLATE " + decider));
        if (by_dump) {
            const TempDir folder;
            ASSERT_EQ(ChildProcess({PostgresServer::program("pg_dump"), "--no-sync", "--format=c",
                                    "--file", folder / "dump", server.url(decider)})
                          .wait(),
                      0);
            ASSERT_EQ(ChildProcess({PostgresServer::program("pg_restore"), "--dbname",
                                    server.url(copy), folder / "dump"})
                          .wait(),
                      0);
        }
        JtxTransactionManager manager;
        manager.add<Postgres>("copy", {.url = server.url(copy)});
        manager.add<Postgres>("holder", {.url = server.url(holder)});
        EXPECT_THAT(manager.recover().committed, SizeIs(1));
    }
    EXPECT_EQ(ids(), "1 2/1 2");
}

TEST_F(TwoDatabases, ARunningProgramDoesNotCommitUnderARenewedIdentity) {
    Program program(server);
    EXPECT_EQ(both(tables_without_history), "/");
    int id = 0;
    program.insert(++id);
    for (const auto* database : {"left_db", "right_db"}) {
        Postgres postgres({.url = server.url(database)});
        Resource& resource = postgres;
        const auto old = resource.identify(no_deadline);
        const auto renewed = resource.renew_identity(no_deadline);
        EXPECT_NE(renewed, old);
        EXPECT_EQ(resource.stored_identity(no_deadline), renewed);
        EXPECT_THAT(resource.former_identities(no_deadline), testing::ElementsAre(old));
        EXPECT_THROW(program.insert(++id), Conflict);
        program.insert(id);
    }
    EXPECT_EQ(ids(), "1 2 3/1 2 3");
}

TEST_F(TwoDatabases, AStandbyDoesNotPassForHavingFinishedABranch) {
    PostgresServer second;
    second.query("CREATE TABLE items (id integer)");
    const auto with_both = [&](const Observer& observer, const auto& action) {
        JtxTransactionManager manager({.on_error = [](const Error&) {}, .observer = observer});
        action(manager, manager.add<Postgres>("one", {.url = server.url("left_db")}),
               manager.add<Postgres>("two", {.url = second.url()}));
    };
    const auto die_when_decided = [](const Event& event) {
        if (event.kind == EventKind::commit) {
            crash();
        }
    };
    ChildProcess child([&] {
        with_both(die_when_decided, [](auto& manager, auto one, auto two) {
            manager.run([&](Transaction& tx) {
                tx.use(one).execute("INSERT INTO items VALUES (1)");
                tx.use(two).execute("INSERT INTO items VALUES (1)");
            });
        });
    });
    ASSERT_EQ(child.wait(), ChildProcess::killed);

    auto& holder = prepared() == "1" ? server : second;
    holder.restart_as_standby();
    with_both({}, [&](auto& manager, auto /*one*/, auto /*two*/) {
        manager.recover();
        holder.query("SELECT pg_promote()");
        EXPECT_THAT(manager.recover().committed, SizeIs(1));
    });
}

TEST_F(TwoDatabases, CommitAfterARoleWasSet) {
    server.query("CREATE ROLE tenant; CREATE ROLE shop LOGIN NOINHERIT IN ROLE tenant");
    EXPECT_EQ(both("GRANT ALL ON items TO tenant; GRANT ALL ON SCHEMA public TO shop"), "/");
    Program program(server, {.url = "user=shop"});
    int id = 0;
    for (const auto* sql : {"SET LOCAL ROLE tenant", "SET ROLE tenant",
                            "SELECT set_config('role', 'tenant', true)"}) {
        program.manager.run([&](Transaction& tx) {
            ++id;
            for (const auto& database : {program.left, program.right}) {
                tx.use(database).execute(sql);
                tx.use(database).execute("INSERT INTO items VALUES ($1)", id);
            }
        });
    }
    EXPECT_EQ(ids(), "1 2 3/1 2 3");
    EXPECT_EQ(program.errors, 0);
}

TEST_F(TwoDatabases, LosingToABranchThatOthersFinishIsAConflict) {
    die_after(EventKind::prepare, 1);
    const auto holder = server.query("SELECT database FROM pg_prepared_xacts");
    const auto gid = "'" + server.query("SELECT gid FROM pg_prepared_xacts") + "'";
    server.query("COMMIT PREPARED " + gid, holder);
    server.query("BEGIN; UPDATE items SET id = 2; PREPARE TRANSACTION " + gid, holder);

    // This program lacks the decider. The branch ends once the program has seen what it waits for.
    JtxTransactionManager manager({.on_error = [](const Error&) {}});
    const auto pg = manager.add<Postgres>("pg", {.url = server.url(holder), .lock_timeout = 1min});
    const std::jthread finisher([&] {
        EXPECT_TRUE(eventually([&] {
            return server.query(
                       "SELECT count(*) FROM pg_stat_activity "
                       "WHERE state = 'idle' AND query LIKE '%pg_blocking_pids%'") != "0";
        }));
        server.query("COMMIT PREPARED " + gid, holder);
    });
    EXPECT_THROW(manager.run({.isolation = Isolation::repeatable_read},
                             [&](Transaction& tx) { tx.use(pg).execute("DELETE FROM items"); }),
                 Conflict);
}

TEST_F(TwoDatabases, APlainRoleNeedsOnlyASchemaOfItsOwn) {
    server.query("CREATE ROLE shop LOGIN");
    EXPECT_EQ(both("REVOKE CREATE ON SCHEMA public FROM public; GRANT ALL ON items TO shop;"
                   R"(CREATE SCHEMA "Shop's ""own""" AUTHORIZATION shop)"),
              "/");
    EXPECT_THAT([&] { Program(server, {.url = "user=shop"}).insert(1); },
                ThrowsMessage<ResourceError>(HasSubstr("the option `schema`")));
    Program(server, {.url = "user=shop", .schema = R"(Shop's "own")"}).insert(2);
    EXPECT_EQ(ids(), "2/2");
}

TEST_F(TwoDatabases, TheManualsTablesAndGrantsAreEnough) {
    const auto manual = read_file(JTX_HOSTED_SERVERS_PAGE).value();
    const auto start = manual.find("CREATE TABLE");
    server.query("CREATE ROLE shop LOGIN");
    EXPECT_EQ(both("REVOKE CREATE ON SCHEMA public FROM public; GRANT INSERT ON items TO shop;" +
                   manual.substr(start, manual.find("```", start) - start)),
              "/");
    const Postgres::Options options{.url = "user=shop"};
    for (const auto kind : {EventKind::prepare, EventKind::commit}) {
        ChildProcess child([&] {
            Program program(server, options);
            program.after(kind, crash);
            program.insert(1);
        });
        ASSERT_EQ(child.wait(), ChildProcess::killed);
        EXPECT_THAT(Program(server, options).manager.recover().in_doubt, IsEmpty());
    }
    Program program(server, options);
    program.insert(2);
    program.manager.close();
    EXPECT_EQ(ids(), "1 2/1 2");
    EXPECT_EQ(records(), "0/0");
    EXPECT_EQ(program.errors, 0);
}

TEST_F(TwoDatabases, ANewerFormatIsRefusedAndLeftUntouched) {
    die_after(EventKind::commit, 1);
    EXPECT_EQ(both("UPDATE jtx_identity SET format = 2"), "/");
    const auto before = records();
    Program program(server);
    const auto report = program.manager.recover();
    ASSERT_THAT(report.in_doubt, Not(IsEmpty()));
    EXPECT_THAT(report.in_doubt[0].reason, HasSubstr("newer version"));
    EXPECT_THROW(program.insert(2), ResourceError);
    EXPECT_EQ(records(), before);

    EXPECT_EQ(both("UPDATE jtx_identity SET format = 1"), "/");
    EXPECT_THAT(program.manager.recover().committed, SizeIs(1));
    server.query("BEGIN; PREPARE TRANSACTION 'jtx-pg2/new'", "left_db");
    EXPECT_THAT(program.manager.recover().in_doubt, SizeIs(1));
    EXPECT_EQ(prepared(), "1");
}

TEST_F(TwoDatabases, FormatOneIsRecovered) {
    ChildProcess psql({PostgresServer::program("psql"), "--no-psqlrc", "--quiet", "--file",
                       std::string(JTX_FIXTURES) + "/format-1.sql", server.url("left_db")});
    ASSERT_EQ(psql.wait(), 0);
    const auto report = Program(server).manager.recover();
    EXPECT_THAT(report.committed, SizeIs(1));
    EXPECT_THAT(report.rolled_back, SizeIs(1));
    EXPECT_EQ(ids(), "1/1");
    EXPECT_EQ(records(), "0/0");
}

class DefaultServer : public TwoDatabases {
protected:
    DefaultServer() : TwoDatabases({.max_prepared_transactions = 0}) {}
};

TEST_F(DefaultServer, TheRefusalToPrepareNamesTheSetting) {
    Program strict(server);
    strict.manager.set_options({.atomicity = Atomicity::required});
    EXPECT_THAT([&] { strict.insert(1); },
                ThrowsMessage<UsageError>(HasSubstr("max_prepared_transactions")));

    // Committing one by one, it still finds a deferred violation before the first commit.
    Program lenient(server);
    lenient.insert(2);
    server.query("INSERT INTO items VALUES (3)", "left_db");
    server.query("INSERT INTO items VALUES (4)", "right_db");
    EXPECT_THROW(lenient.insert(3), ResourceError);
    EXPECT_THROW(lenient.insert(4), ResourceError);
    EXPECT_EQ(ids(), "2 3/2 4");
}

}  // namespace
}  // namespace jtx::test
