#include <atomic>
#include <csignal>
#include <future>
#include <string>
#include <thread>

#include "fixture.hpp"
#include "support/latch.hpp"
#include "support/load_balancer.hpp"

namespace jtx::test {
namespace {

/// "pg" is reached directly. "remote" is another database, behind a network that can go silent.
class Waiting : public OneDatabase {
protected:
    Waiting() {
        server.create_database("remote");
        server.query("CREATE TABLE items (id integer PRIMARY KEY)", "remote");
        manager.set_options({.on_error = [](const Error&) {}});
    }

    /// Another client begins to wait for row 1 of "pg", and gets it once that is free.
    [[nodiscard]] std::future<void> wait_for_row() const {
        auto done = std::async(std::launch::async, [&] {
            server.query("BEGIN; INSERT INTO items VALUES (1); ROLLBACK");
        });
        EXPECT_TRUE(eventually([&] { return someone_waits(); }));
        return done;
    }
    [[nodiscard]] bool someone_waits() const {
        return server.query("SELECT count(*) FROM pg_locks WHERE NOT granted") != "0";
    }

    LoadBalancer balancer{server.socket()};
    Handle<Postgres> remote =
        manager.add<Postgres>("remote", {.url = url_through(balancer, "remote"),
                                         .lock_timeout = 1h,
                                         .connect_timeout = 1h,
                                         .command_timeout = 1h});
};

TEST_F(Waiting, ASilentServerCostsOnlyThoseWhoNeedIt) {
    const auto use_remote = [&](Transaction& tx) { tx.use(remote).execute("SELECT 1"); };
    const auto stopped_answering = ThrowsMessage<ResourceError>(HasSubstr("stopped answering"));
    auto tx = manager.request();
    insert(1);
    use_remote(tx);
    auto waiter = wait_for_row();
    balancer.freeze();
    EXPECT_THAT([&] { use_remote(tx); }, stopped_answering);
    tx.rollback();
    waiter.get();

    // With limits of an hour, these end only because they fail fast.
    const auto before = balancer.connections();
    for (int round = 0; round < 50; ++round) {
        EXPECT_THAT([&] { manager.run(use_remote); }, stopped_answering);
    }
    EXPECT_LT(balancer.connections() - before, 25U);

    balancer.thaw();
    EXPECT_TRUE(eventually([&] {
        try {
            manager.run(use_remote);
            return true;
        } catch (const ResourceError&) {
            return false;
        }
    }));
}

TEST_F(Waiting, ABusyServerIsWaitedForAndSoIsASilentOneIfNobodyIsHeldUp) {
    auto tx = manager.request();
    insert(1);
    tx.use(remote).execute("SELECT 1");
    balancer.freeze();
    const std::jthread thaw([&] {
        std::this_thread::sleep_for(2s);
        balancer.thaw();
    });
    tx.use(remote).execute("INSERT INTO items VALUES (1)");
    [[maybe_unused]] const auto waiter = wait_for_row();
    tx.use(remote).execute("SELECT pg_sleep(2)");
    tx.rollback();
    EXPECT_EQ(tx.status(), Status::rolled_back);
}

TEST_F(Waiting, ACycleThroughAnotherResourceIsBrokenBeforeAnyTimeout) {
    pg = manager.add<Postgres>("patient", {.url = server.url(), .lock_timeout = 1h});
    Latch both_hold_one(2);
    std::atomic<int> deadlocks = 0;
    const auto take = [&](const Handle<Postgres>& first, const Handle<Postgres>& second) {
        auto tx = manager.request();
        tx.use(first).execute("INSERT INTO items VALUES (1)");
        both_hold_one.arrive_and_wait();
        try {
            tx.use(second).execute("INSERT INTO items VALUES (1)");
        } catch (const Conflict& conflict) {
            EXPECT_THAT(conflict.what(), HasSubstr("deadlock"));
            ++deadlocks;
        }
    };
    std::jthread other(take, remote, pg);
    take(pg, remote);
    other.join();
    EXPECT_GE(deadlocks, 1);
}

TEST_F(Waiting, DeferredConstraintsRunBeforeAnythingIsClaimedOrPrepared) {
    int claims = 0;
    manager.set_options(
        {.observer = [&](const Event& event) { claims += event.kind == EventKind::claim; }});
    const auto both = [&](int id) {
        manager.run([&](Transaction& tx) {
            insert(id);
            tx.use(remote).execute("INSERT INTO items VALUES ($1)", id);
        });
    };
    both(1);
    manager.run([&](Transaction& tx) {
        tx.use(remote).execute("CREATE TABLE late (id integer UNIQUE INITIALLY DEFERRED)");
    });
    EXPECT_EQ(sqlstate_of([&] {
                  manager.run([&](Transaction& tx) {
                      insert(2);
                      tx.use(remote).execute("INSERT INTO late VALUES (1), (1)");
                  });
              }),
              "23505");
    EXPECT_EQ(claims, 1);
    manager.close();
}

TEST_F(Waiting, AnAskThatTimesOutKeepsItsConnection) {
    Postgres postgres({.url = url_through(balancer)});
    Resource& resource = postgres;
    const auto identity = resource.identify(no_deadline);
    const TransactionId id{1, 2};
    PostgresClient owner(server.url());
    owner.query("BEGIN; INSERT INTO jtx_decisions VALUES ('" + to_string(id) + "', '" +
                to_string(Decision{id, {}}) + "')");
    const auto before = balancer.connections();
    constexpr std::size_t tries = 20;
    for (std::size_t round = 0; round < tries; ++round) {
        EXPECT_THROW(resource.ask(id, identity, Deadline::clock::now() + 10ms), Error);
    }
    owner.query("COMMIT");
    EXPECT_TRUE(resource.ask(id, identity, no_deadline));
    // It is one connection, unless this machine has stalled.
    EXPECT_LE(balancer.connections() - before, tries / 4);
}

TEST_F(Waiting, AProcessThatWasStoppedReadsTheReplyToItsCommit) {
    server.query(R"(
        CREATE FUNCTION wait_for_lock() RETURNS trigger LANGUAGE plpgsql AS
            'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
        CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON items INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION wait_for_lock())");
    PostgresClient holder(server.url());
    holder.query("SELECT pg_advisory_lock(1)");
    ChildProcess child([&] {
        JtxTransactionManager own;
        const auto hasty = own.add<Postgres>("hasty", {.url = server.url(), .command_timeout = 2s});
        own.run([&](Transaction& tx) { tx.use(hasty).execute("INSERT INTO items VALUES (1)"); });
    });
    ASSERT_TRUE(eventually([&] { return someone_waits(); }));
    child.signal(SIGSTOP);
    holder.query("SELECT pg_advisory_unlock(1)");
    std::this_thread::sleep_for(2100ms);
    child.signal(SIGCONT);
    EXPECT_EQ(child.wait(), 0);
    EXPECT_EQ(ids(), "1");
}

}  // namespace
}  // namespace jtx::test
