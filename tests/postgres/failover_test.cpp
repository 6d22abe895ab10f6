#include <string>
#include <thread>

#include "fixture.hpp"
#include "support/load_balancer.hpp"

namespace jtx::test {
namespace {

/// "pg" is reached through a load balancer.
class Network : public OneDatabase {
protected:
    Network() { pg = manager.add<Postgres>("balanced", {.url = url_through(balancer)}); }

    LoadBalancer balancer{server.socket()};
};

TEST_F(Network, AnIdleConnectionThatWasForgottenCostsNoRequest) {
    using Forgotten = LoadBalancer::Forgotten;
    int id = 0;
    insert(++id);
    for (const auto behaviour : {Forgotten::closes_when_used, Forgotten::stays_silent}) {
        // Each kind of use has a resource of its own, so that one pause serves them all.
        const auto bare =
            manager.add<Postgres>("bare" + std::to_string(id), {.url = url_through(balancer)});
        const auto insert_bare = [&] {
            manager.run({.propagation = Propagation::never}, [&](Transaction& tx) {
                tx.use(bare).execute("INSERT INTO items VALUES ($1)", ++id);
            });
        };
        Postgres for_recovery({.url = url_through(balancer)});
        Resource& resource = for_recovery;
        const auto identity = resource.identify(no_deadline);
        insert_bare();
        std::this_thread::sleep_for(1100ms);
        balancer.forget(behaviour);
        insert(++id);
        insert_bare();
        EXPECT_EQ(resource.stored_identity(no_deadline), identity);
    }
    EXPECT_EQ(ids(), "1 2 3 4 5 6 7");
}

TEST_F(Network, OnlyATransactionThatHasRunNothingMovesToANewConnection) {
    const auto forget = [&] { balancer.forget(LoadBalancer::Forgotten::closes_when_used); };
    manager.run([&](Transaction& tx) {
        tx.use(pg);
        manager.run({.propagation = Propagation::nested}, [&](Transaction& inner) {
            forget();
            insert(1);
            inner.set_rollback_only();
        });
        insert(2);
    });
    EXPECT_THROW(manager.run([&](Transaction&) {
        insert(3);
        forget();
        insert(4);
    }),
                 ResourceError);
    EXPECT_EQ(ids(), "2");
}

TEST_F(Network, AHostThatIsSilentGivesWayToTheNext) {
    balancer.freeze();
    const auto url = server.url() + " host='" + balancer.socket().parent_path().string() + "," +
                     server.socket().parent_path().string() + "'";
    pg = manager.add<Postgres>("two hosts", {.url = url + " connect_timeout=1"});
    insert(1);
    const auto tried = balancer.connections();
    manager.run([&](Transaction&) {
        insert(2);
        insert(3, {.propagation = Propagation::requires_new});
    });
    EXPECT_EQ(ids(), "1 2 3");
    EXPECT_EQ(balancer.connections(), tried);
}

TEST_F(Network, AFailureNamesEveryHost) {
    const TempDir empty;
    manager.set_options({.on_error = [](const Error&) {}});
    pg = manager.add<Postgres>(
        "two hosts", {.url = "port=5432 user=nobody_here host='" + empty.path().string() + "," +
                             server.socket().parent_path().string() + "' dbname=postgres"});
    EXPECT_THAT([&] { insert(1); }, ThrowsMessage<ResourceError>(HasSubstr("nobody_here")));
}

/// The load balancer is the address that moves from `server` to its standby.
class Failover : public Network {
protected:
    void promote() {
        const auto written = server.query("SELECT pg_current_wal_flush_lsn()");
        ASSERT_TRUE(eventually([&] {
            return standby.query("SELECT pg_last_wal_replay_lsn() >= '" + written + "'") == "t";
        }));
        standby.query("SELECT pg_promote(false)");
        ASSERT_TRUE(eventually([&] { return standby.query("SELECT pg_is_in_recovery()") == "f"; }));
        balancer.lead_to(standby.socket());
    }

    PostgresServer standby{{.primary = &server}};
};

TEST_F(Failover, AWriteThatAStandbyRefusesGoesToThePrimary) {
    balancer.lead_to(standby.socket());
    const auto read = [](Postgres::Access sql) { sql.execute("SELECT 1"); };
    EXPECT_THAT([&] { insert(1); },
                ThrowsMessage<ReadOnly>(HasSubstr("the server takes no writes")));
    int id = 0;
    for (const auto propagation : {Propagation::required, Propagation::never}) {
        balancer.lead_to(standby.socket());
        pg = manager.add<Postgres>("reader" + std::to_string(id), {.url = url_through(balancer)});
        with_sql({}, read);
        balancer.lead_to(server.socket());
        insert(++id, {.propagation = propagation});
    }
    EXPECT_EQ(ids(), "1 2");
}

TEST_F(Failover, ATransactionThatHasReadFromAStandbyFailsAndTakesThePoolWithIt) {
    balancer.lead_to(standby.socket());
    const auto read = [](Postgres::Access sql) { sql.execute("SELECT 1"); };
    const auto read_and_write = [&](Postgres::Access sql) {
        read(sql);
        insert(1);
    };
    with_sql({}, [&](auto /*sql*/) { with_sql({.propagation = Propagation::requires_new}, read); });
    balancer.lead_to(server.socket());
    EXPECT_THROW(with_sql({}, read_and_write), ReadOnly);
    with_sql({}, read_and_write);
    EXPECT_EQ(ids(), "1");
}

TEST_F(Failover, OneConnectionToTheNewPrimaryEndsThoseToTheOld) {
    insert(1);
    promote();
    // The second connection is a new one.
    with_sql({}, [&](auto /*sql*/) { insert(2, {.propagation = Propagation::requires_new}); });
    insert(3);
    EXPECT_EQ(ids(), "1");
    EXPECT_EQ(standby.query("SELECT count(*) FROM items"), "3");
}

TEST_F(Failover, AStandbyDoesNotSayThatABranchIsGone) {
    const PreparedBranch label{{1, 2}, {Identity::random()}, "node"};
    server.query("BEGIN; INSERT INTO items VALUES (1); PREPARE TRANSACTION 'jtx-pg1/" +
                 to_string(label) + "/1'");
    Postgres postgres({.url = url_through(balancer)});
    Resource& resource = postgres;

    balancer.lead_to(standby.socket());
    EXPECT_THROW(resource.finish(label.transaction, Verdict::commit, no_deadline), ReadOnly);
    balancer.lead_to(server.socket());
    EXPECT_TRUE(resource.finish(label.transaction, Verdict::commit, no_deadline));
    EXPECT_EQ(ids(), "1");
}

TEST_F(Failover, ABranchThatWasPendingArrivesOnThePromotedServer) {
    PostgresServer decider({.max_prepared_transactions = 0});
    decider.query("CREATE TABLE items (id integer)");
    JtxTransactionManager program({.on_error = [](const Error&) {},
                                   .observer =
                                       [&](const Event& event) {
                                           if (event.kind == EventKind::commit &&
                                               event.resource == "decider") {
                                               promote();
                                               server.crash();
                                           }
                                       }});
    const auto resources = {program.add<Postgres>("decider", {.url = decider.url()}),
                            program.add<Postgres>("moving", {.url = url_through(balancer)})};
    auto tx = program.request();
    for (const auto& resource : resources) {
        tx.use(resource).execute("INSERT INTO items VALUES (1)");
    }
    EXPECT_EQ(tx.commit().of("moving"), BranchState::pending);
    program.recover();
    EXPECT_EQ(standby.query("SELECT id FROM items"), "1");
}

}  // namespace
}  // namespace jtx::test
