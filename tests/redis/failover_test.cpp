// Load balancers, addresses that move, and waiting for replicas.

#include "replication.hpp"
#include "support/load_balancer.hpp"

namespace jtx::test {
namespace {

using Forgotten = LoadBalancer::Forgotten;
using IdleConnections = Prepared;

TEST_F(IdleConnections, ThatALoadBalancerForgotCostNoRequestAnything) {
    LoadBalancer balancer(server.socket());
    Shop shop(folder / "shop.db",
              {.url = "unix://" + balancer.socket().string(), .command_timeout = 1h});
    shop.order();
    const std::vector<std::function<void()>> requests{
        [&] { shop.run(Shop::enqueue); }, [&] { shop.order(); },
        [&] { EXPECT_THAT(shop.manager.recover().in_doubt, IsEmpty()); }};
    for (const auto behaviour : {Forgotten::closes_when_used, Forgotten::stays_silent}) {
        for (const auto& request : requests) {
            shop.manager.recover();
            balancer.forget(behaviour);
            std::this_thread::sleep_for(1100ms);
            request();
        }
    }
    expect_settled(5);
    EXPECT_THAT(shop.reports(), IsEmpty());
}

TEST_F(IdleConnections, AreAllReplacedOnceOneIsFoundClosed) {
    LoadBalancer balancer(server.socket());
    Program busy({.url = "unix://" + balancer.socket().string()});
    const Mode inner{.propagation = Propagation::requires_new};
    busy.run([&](const auto&) { busy.run(inner, Shop::enqueue); });
    balancer.forget(Forgotten::closes_when_used);
    busy.run([&](const auto& redis) {
        EXPECT_EQ(redis.get("other"), std::nullopt);
        busy.run(inner, Shop::enqueue);
    });
    EXPECT_EQ(server.get("count"), "2");
}

TEST_F(IdleConnections, ThatStillWorkAreKept) {
    LoadBalancer balancer(server.socket());
    Program idle({.url = "unix://" + balancer.socket().string()});
    idle.run(Shop::enqueue);
    const auto before = balancer.connections();
    std::this_thread::sleep_for(1100ms);
    idle.run(Shop::enqueue);
    EXPECT_EQ(balancer.connections(), before);
}

class Failovers : public Replicated {
protected:
    /// A planned switch loses no write, and the old primary keeps its clients.
    void switch_over() {
        first.server.command({"FAILOVER"});
        ASSERT_TRUE(eventually([&] { return first.says("master_link_status:up"); }));
        balancer.lead_to(second.server.socket());
    }
    /// Leaves `count` idle connections in the pool.
    static void fill_pool(Program& program, int count) {
        program.run({.propagation = Propagation::requires_new}, [&](const auto&) {
            if (count > 1) {
                fill_pool(program, count - 1);
            }
        });
    }

    LoadBalancer balancer{first.server.socket()};
    std::string moving = "unix://" + balancer.socket().string();
};

TEST_F(Failovers, CostNoRequestThatHasAppliedNothing) {
    auto shop = open({.url = moving});
    shop.order();
    fill_pool(shop, 4);
    switch_over();
    shop.order();
    on_threads(4, 5, [&] { shop.order(); });
    EXPECT_THAT(shop.manager.recover().in_doubt, IsEmpty());
    EXPECT_EQ(second.server.get("count"), "22");
    EXPECT_THAT(shop.reports(), IsEmpty());
}

TEST_F(Failovers, AreFollowedAgainAndAgainOutsideATransaction) {
    Program program({.url = moving});
    program.run({Propagation::never}, [&](const auto& redis) {
        redis.incr("count");
        switch_over();
        redis.incr("count");
        second.server.command({"FAILOVER"});
        ASSERT_TRUE(eventually([&] { return second.says("master_link_status:up"); }));
        balancer.lead_to(first.server.socket());
        redis.incr("count");
    });
    EXPECT_EQ(first.server.get("count"), "3");
}

TEST_F(Failovers, LetTheOwnerFinishOnThePromotedServer) {
    auto shop = open({.url = moving});
    shop.once(After::decision, [&] { switch_over(); });
    EXPECT_EQ(shop.order().resources.back().state, BranchState::committed);
    EXPECT_THAT(second.server.list("jobs"), ElementsAre("job"));
}

TEST_F(Failovers, DeliverAPendingJobOnceTheAddressHasMoved) {
    auto shop = open({.url = moving});
    shop.once(After::decision, [&] {
        switch_over();
        balancer.lead_to(first.server.socket());
    });
    EXPECT_EQ(shop.order().resources.back().state, BranchState::pending);
    EXPECT_THAT(shop.manager.recover().in_doubt, testing::SizeIs(1));
    balancer.lead_to(second.server.socket());
    EXPECT_THAT(shop.manager.recover().committed, testing::SizeIs(1));
    EXPECT_THAT(second.server.list("jobs"), ElementsAre("job"));
}

TEST_F(Failovers, EndAllConnectionsToAPrimaryOnceANewOneLeadsElsewhere) {
    Program program({.url = moving});
    fill_pool(program, 2);
    promote_second();
    balancer.lead_to(second.server.socket());
    fill_pool(program, 3);
    on_threads(3, 5, [&] { program.run(Shop::enqueue); });
    EXPECT_EQ(second.server.get("count"), "15");
}

TEST_F(Failovers, PassOverHostsThatAreDownSilentOrReplicas) {
    Node silent;
    silent.server.freeze();
    Program program({.url = "redis://127.0.0.1:" + free_port() + "," + silent.address() + "," +
                            second.address() + "," + first.address(),
                     .connect_timeout = 2s});
    program.run(Shop::enqueue);
    catch_up();
    first.server.kill();
    silent.server.kill();
    EXPECT_THAT(message_of<ResourceError>([&] { program.run(Shop::enqueue); }),
                AllOf(HasSubstr("is a replica"), HasSubstr("cannot connect")));
    promote_second();
    program.run(Shop::enqueue);
    EXPECT_EQ(second.server.get("count"), "2");
}

TEST_F(Failovers, LeaveAHostThatHasGoneSilent) {
    Program program({.url = both(), .command_timeout = 500ms});
    program.run(Shop::enqueue);
    catch_up();
    first.server.freeze();
    promote_second();
    EXPECT_THROW(program.run(Shop::enqueue), OutcomeUnknown);
    program.run(Shop::enqueue);
    EXPECT_EQ(second.server.get("count"), "2");
}

class Replicas : public Replicated {
protected:
    Redis::Options waiting() {
        return {.url = both(), .wait_for_replicas = 1, .replica_timeout = 500ms};
    }
};

TEST_F(Replicas, ThatDoNotConfirmAPrepareRollItBack) {
    auto shop = open(waiting());
    shop.order();
    second.server.freeze();
    EXPECT_EQ(code_of([&] { shop.order(); }), "NOREPLICAS");
    EXPECT_EQ(shop.orders(), 1);
    EXPECT_EQ(first.server.get("count"), "1");
    EXPECT_EQ(first.server.prepared_branches(), 0);
}

TEST_F(Replicas, ThatDoNotConfirmACommitOfRedisAloneMakeItUnknown) {
    Program program(waiting());
    program.run(Shop::enqueue);
    EXPECT_EQ(second.server.get("count"), "1");
    second.server.freeze();
    EXPECT_THAT(message_of<OutcomeUnknown>([&] { program.run(Shop::enqueue); }),
                HasSubstr("only 0 of 1 replicas"));
    program.run([](const auto& redis) { EXPECT_EQ(redis.get("count"), "2"); });
}

TEST_F(Replicas, ThatLackAFinishKeepItsRecordForTheFailover) {
    {
        auto shop = open(waiting());
        shop.once(After::decision,
                  [&] { second.server.command({"REPLICAOF", "127.0.0.1", free_port()}); });
        EXPECT_EQ(shop.order().resources.back().state, BranchState::pending);
        EXPECT_THAT(first.server.list("jobs"), ElementsAre("job"));
        EXPECT_THAT(shop.manager.recover().in_doubt, Not(IsEmpty()));
    }
    auto shop = open(waiting());
    shop.manager.recover();
    EXPECT_EQ(shop.decisions(), 1);

    first.server.kill();
    promote_second();
    EXPECT_THAT(second.server.list("jobs"), IsEmpty());
    first.server.restart_empty();
    first.server.command({"REPLICAOF", "127.0.0.1", second.port});
    EXPECT_TRUE(eventually([&] { return shop.manager.recover().in_doubt.empty(); }));
    EXPECT_THAT(first.server.list("jobs"), ElementsAre("job"));
}

TEST_F(Replicas, ThatCatchUpLetTheRecordGo) {
    auto shop = open(waiting());
    shop.once(After::decision, [&] { second.server.freeze(); });
    EXPECT_EQ(shop.order().resources.back().state, BranchState::pending);
    second.server.thaw();
    EXPECT_TRUE(eventually([&] { return shop.manager.recover().in_doubt.empty(); }));
    EXPECT_EQ(shop.decisions(), 0);
    EXPECT_THAT(second.server.list("jobs"), ElementsAre("job"));
}

}  // namespace
}  // namespace jtx::test
