#include "shop.hpp"

namespace jtx::test {
namespace {

TEST_F(Prepared, APopRemovesTheJobThatItReturnedWhateverOthersPushMeanwhile) {
    server.command({"RPUSH", "jobs", "taken", "next"});
    auto shop = open();
    shop.once(After::decision, [&] { server.command({"LPUSH", "jobs", "urgent"}); });
    shop.order([](const auto& redis) { EXPECT_EQ(redis.lpop("jobs"), "taken"); });
    EXPECT_THAT(server.list("jobs"), testing::ElementsAre("urgent", "next"));
}

TEST_F(Prepared, AReplicaThatLagsDoesNotPassForHavingFinishedABranch) {
    die(After::decision);
    const RedisServer replica;
    const auto identity = server.texts({"HMGET", "jtx:state", "identity"}).at(0);
    replica.command({"HSET", "jtx:state", "format", "1", "identity", identity});
    replica.command({"REPLICAOF", "127.0.0.1", free_port()});
    open(replica.url()).manager.recover();
    open().manager.recover();
    expect_settled(1);
}

TEST_F(Prepared, TakesTwoRoundTripsAndLeavesNothingBehind) {
    RedisProxy proxy(server);
    auto shop = open(proxy.url());
    shop.order();
    const auto before = proxy.round_trips();
    shop.order();
    EXPECT_EQ(proxy.round_trips() - before, 2);
    expect_settled(2);
    EXPECT_THAT(server.texts({"KEYS", "jtx:*"}), ElementsAre("jtx:state"));
}

TEST_F(Prepared, ARefusedWriteOrAChangedReadStopsTheDatabaseToo) {
    auto shop = open();
    server.command({"SET", "text", "words"});
    EXPECT_THROW(shop.order([](const auto& redis) { redis.rpush("text", 1); }), ResourceError);
    EXPECT_THROW(shop.order([](const auto& redis) { redis.incr("text"); }), ResourceError);
    for (const bool writes : {true, false}) {
        const Block stale = [&](const auto& redis) {
            redis.get("text");
            server.command({"APPEND", "text", "!"});
            if (writes) {
                Shop::enqueue(redis);
            }
        };
        EXPECT_THROW(shop.order(stale), Conflict);
    }
    EXPECT_EQ(shop.orders(), 0);
    expect_settled(0);
}

TEST_F(Prepared, WithoutAtomicityRedisIsStillCheckedFirst) {
    JtxTransactionManager manager({.atomicity = Atomicity::none});
    const auto db = manager.add<Sqlite>("db", {.path = folder / "shop.db"});
    const auto queue = manager.add<Redis>("queue", {.url = server.url()});
    auto shop = open();
    server.command({"SET", "jobs", "words"});
    auto tx = manager.request();
    tx.use(db).execute("INSERT INTO orders DEFAULT VALUES");
    Shop::enqueue(tx.use(queue));
    EXPECT_EQ(code_of([&] { tx.commit(); }), "WRONGTYPE");
    EXPECT_EQ(shop.orders(), 0);
}

TEST_F(Prepared, RecoveryFollowsTheDecisionOnce) {
    auto shop = open();
    die(After::prepare);
    EXPECT_EQ(shop.manager.recover().rolled_back.size(), 1);
    expect_settled(0);

    die(After::decision);
    server.restart();
    EXPECT_EQ(shop.manager.in_doubt().size(), 1);
    EXPECT_EQ(shop.manager.recover().committed.size(), 1);
    EXPECT_THAT(shop.manager.recover().committed, IsEmpty());
    EXPECT_EQ(shop.orders(), 1);
    expect_settled(1);
}

TEST_F(Prepared, WhoeverMeetsADeadOwnersKeySettlesItFirst) {
    auto shop = open();
    shop.order();
    die(After::decision);
    shop.run([](const auto& redis) { EXPECT_EQ(redis.get("count"), "2"); });

    die(After::decision);
    shop.run([](const auto& redis) { redis.ltrim("jobs", 1, -1); });
    EXPECT_THAT(server.list("jobs"), ElementsAre("job", "job"));

    die(After::decision);
    shop.order([](const auto& redis) { redis.append("count", "0"); });
    EXPECT_EQ(server.get("count"), "40");
    EXPECT_EQ(server.held_keys(), 0);
}

TEST_F(Prepared, HoldsWhatItReadOrWroteAgainstAProgramThatCannotSettleIt) {
    die(After::decision, [](const auto& redis) {
        redis.get("read");
        redis.set("written", 1);
        redis.command("SETRANGE", "raw", 0, "x");
    });
    Program stranger({.url = server.url(), .lock_timeout = 20ms});
    for (const std::string key : {"read", "written", "raw"}) {
        for (const auto propagation : {Propagation::required, Propagation::never}) {
            for (const Block& block :
                 std::vector<Block>{[&](const auto& redis) { redis.get(key); },
                                    [&](const auto& redis) { redis.command("MGET", "free", key); },
                                    [&](const auto& redis) { redis.del({"free", key}); }}) {
                EXPECT_THAT(
                    message_of<InDoubt>([&] { stranger.run({.propagation = propagation}, block); }),
                    HasSubstr(key));
            }
        }
    }
    stranger.run([](const auto& redis) { redis.set("free", 1); });
    EXPECT_EQ(stranger.manager.recover().in_doubt.size(), 1);
    EXPECT_EQ(server.held_keys(), 3);
}

TEST_F(Prepared, HoldsAndAppliesManyKeys) {
    die(After::decision, [](const auto& redis) {
        for (int i = 0; i < 9'001; ++i) {
            redis.set(i, i);
        }
    });
    EXPECT_EQ(server.held_keys(), 9'001);
    EXPECT_EQ(open().manager.recover().in_doubt.size(), 0);
    EXPECT_EQ(server.get("9000"), "9000");
    expect_settled(0);
}

TEST_F(Prepared, AnOwnerLearnsThatSomebodyElseFinishedItsBranch) {
    auto owner = open();
    auto other = open();
    owner.once(After::decision, [&] { EXPECT_EQ(other.manager.recover().committed.size(), 1); });
    EXPECT_EQ(owner.order().of("queue"), BranchState::committed);
    expect_settled(1);
    EXPECT_EQ(server.integer({"EXISTS", "jtx:endings"}), 0);
}

TEST_F(Prepared, EndingsThatNobodyCollectsAreBounded) {
    std::vector<std::string> fill(1000, std::string(32, '0') + " committed ");
    fill.insert(fill.begin(), {"RPUSH", "jtx:endings"});
    server.command(fill);
    die(After::decision);
    open().manager.recover();
    EXPECT_EQ(server.integer({"LLEN", "jtx:endings"}), 1000);
    EXPECT_NE(server.text({"LINDEX", "jtx:endings", "0"}), fill.back());
}

TEST_F(Prepared, AWriteRefusedAfterTheDecisionIsAPartialCommit) {
    auto owner = open();
    auto other = open();
    for (const bool by_other : {false, true}) {
        server.command({"DEL", "jobs", "count"});
        owner.once(After::decision, [&] {
            server.command({"SET", "jobs", "no list"});
            if (by_other) {
                EXPECT_EQ(other.manager.recover().failed.size(), 1);
            }
        });
        EXPECT_THAT(message_of<PartialCommit>([&] { owner.order(); }), HasSubstr("WRONGTYPE"));
        owner.manager.recover();
        EXPECT_EQ(server.get("count"), "1");
        EXPECT_EQ(server.prepared_branches(), 0);
    }
}

TEST_F(Prepared, AServerThatGoesAwayAfterTheDecisionLeavesTheBranchPending) {
    auto shop = open();
    shop.once(After::decision, [&] { server.kill(); });
    EXPECT_EQ(shop.order().of("queue"), BranchState::pending);
    server.restart();
    shop.order();
    expect_settled(2);

    shop.once(After::decision, [&] { server.restart(); });
    EXPECT_EQ(shop.order().of("queue"), BranchState::committed);
    expect_settled(3);
}

TEST_F(Prepared, AServerThatLosesTheBranchMakesTheOutcomeUnknown) {
    auto shop = open();
    shop.once(After::decision, [&] { server.restart_empty(); });
    EXPECT_THROW(shop.order(), OutcomeUnknown);
    shop.order();
    expect_settled(1);
}

TEST_F(Prepared, AFullServerStillFinishesWhatItPrepared) {
    auto shop = open();
    shop.once(After::decision, [&] { server.command({"CONFIG", "SET", "maxmemory", "1"}); });
    EXPECT_EQ(shop.order().of("queue"), BranchState::committed);
    EXPECT_EQ(code_of([&] { shop.order(); }), "OOM");
    expect_settled(1);
}

TEST_F(Prepared, IsLeftToAUserWhoMayApplyAllOfIt) {
    die(After::decision);
    server.command({"ACL", "SETUSER", "ann", "on", ">pw", "~*", "+@all", "-incrby"});
    EXPECT_EQ(open(server.url() + "?user=ann&password=pw").manager.recover().in_doubt.size(), 1);
    EXPECT_THAT(server.list("jobs"), IsEmpty());

    // No more than the manual asks for.
    server.command({"ACL", "SETUSER", "ann", "-@all", "+rpush", "+incrby", "+@scripting",
                    "+@connection", "+type", "+get", "+@hash", "+@list"});
    auto shop = open(server.url() + "?user=ann&password=pw");
    shop.manager.recover();
    shop.order();
    expect_settled(2);
}

TEST_F(Prepared, LostMessagesNeverLoseOrDoubleAWrite) {
    RedisProxy proxy(server);
    auto shop = open(proxy.url());
    shop.order();
    for (const auto action : {Action::lose_request, Action::lose_reply}) {
        proxy.once(action, "prepare");
        EXPECT_THROW(shop.order(), ResourceError);
        expect_settled(shop.orders());

        proxy.once(action, "owner");
        EXPECT_EQ(shop.order().of("queue"), BranchState::pending);
        shop.manager.recover();
        expect_settled(shop.orders());
    }
    EXPECT_EQ(shop.orders(), 3);
}

TEST_F(Prepared, TwoServersCommitTogetherButOneServerIsNotAddedTwice) {
    const RedisServer second;
    auto shop = open();
    const auto both = [&](const Handle<Redis>& other) {
        shop.manager.run([&](Transaction& tx) {
            Shop::enqueue(tx.use(shop.queue));
            tx.use(other).set("other", 1);
        });
    };
    both(shop.manager.add<Redis>("second", {.url = second.url(), .key_prefix = "app:"}));
    EXPECT_THAT(second.texts({"KEYS", "*"}), testing::UnorderedElementsAre("other", "app:state"));

    const auto again = shop.manager.add<Redis>("again", {.url = server.url()});
    EXPECT_THROW(both(again), UsageError);
    expect_settled(1);
}

TEST_F(Prepared, ManyThreadsPushToOneKeyWithoutAnError) {
    auto shop = open();
    auto neighbour = open();
    std::atomic<int> turn = 0;
    on_threads(8, 60, [&] {
        const int mine = turn++ % 4;
        if (mine == 0) {
            shop.run(Shop::enqueue);
        } else {
            (mine == 1 ? neighbour : shop).order();
        }
    });
    expect_settled(480);
    EXPECT_THAT(shop.reports(), IsEmpty());
    EXPECT_EQ(server.integer({"EXISTS", "jtx:endings"}), 0);
}

// The fixture is a server's data as a crash left it, just after the decision.
TEST_F(Prepared, TheFirstStoredFormatIsStillRecovered) {
    load(server, JTX_REDIS_FIXTURES "/format-1.txt");
    const auto in_doubt = program.manager.in_doubt();
    ASSERT_EQ(in_doubt.size(), 1);
    EXPECT_EQ(in_doubt[0].node, "shop-1");
    Program hasty({.url = server.url(), .lock_timeout = 50ms});
    EXPECT_THROW(hasty.run([](const auto& redis) { redis.get("limit"); }), InDoubt);
    EXPECT_THROW(hasty.run([](const auto& redis) { redis.mget({"free", "limit"}); }), InDoubt);

    const auto report = program.manager.resolve(in_doubt[0].transaction.value(), Verdict::commit);
    EXPECT_EQ(report.committed.size(), 1);
    EXPECT_THAT(server.list("jobs"), ElementsAre("second"));
    EXPECT_EQ(server.get("count"), "42");
    EXPECT_EQ(server.get("bytes"), "\0\xff\n"s);
    EXPECT_GT(server.integer({"TTL", "bytes"}), 0);
    EXPECT_EQ(server.text({"HGET", "order", "item"}), "book");
    EXPECT_EQ(server.integer({"HLEN", "jtx:state"}), 2);
}

// Here two workers have died after their decisions, and their branches share keys.
TEST_F(Prepared, TheSecondStoredFormatIsStillRecovered) {
    load(server, JTX_REDIS_FIXTURES "/format-2.txt");
    auto in_doubt = program.manager.in_doubt();
    ASSERT_EQ(in_doubt.size(), 2);
    std::ranges::sort(in_doubt, {}, &BranchReport::node);
    Program hasty({.url = server.url(), .lock_timeout = 50ms});
    EXPECT_THROW(hasty.run([](const auto& redis) { redis.get("limit"); }), InDoubt);
    hasty.run([](const auto& redis) { redis.incr("count", 100); });

    for (const auto& branch : in_doubt) {
        EXPECT_THROW(hasty.run([](const auto& redis) { redis.get("count"); }), InDoubt);
        program.manager.resolve(branch.transaction.value(), Verdict::commit);
    }
    EXPECT_THAT(server.list("jobs"), ElementsAre("second", "from-1", "from-2"));
    EXPECT_EQ(server.get("count"), "137");
    EXPECT_EQ(server.get("bytes"), "\0\xff\n"s);
    EXPECT_EQ(server.text({"HGET", "stock", "lamp"}), "3");
    EXPECT_EQ(server.command({"XPENDING", "work", "workers"}).elements.at(0).integer, 0);
    EXPECT_EQ(server.integer({"HLEN", "jtx:state"}), 3);
}

TEST_F(Prepared, ANewerFormatIsRefusedAndLeftUntouched) {
    auto connected = open();
    connected.order();
    die(After::decision);
    server.command({"HSET", "jtx:state", "format", "3"});
    const auto before = server.texts({"HGETALL", "jtx:state"});

    const Block write = [](const auto& redis) { redis.set("k", 1); };
    EXPECT_THAT(message_of<ResourceError>([&] { run(write); }), HasSubstr("newer"));
    EXPECT_THAT(message_of<ResourceError>([&] { connected.run(write); }), HasSubstr("newer"));
    EXPECT_THAT(message_of<ResourceError>([&] { connected.order(write); }), HasSubstr("newer"));
    EXPECT_EQ(connected.manager.recover().in_doubt.size(), 1);
    EXPECT_THAT(server.texts({"HGETALL", "jtx:state"}), testing::UnorderedElementsAreArray(before));
    EXPECT_EQ(server.get("k"), std::nullopt);
}

TEST_F(Prepared, ADamagedBranchIsReportedAndLeftUntouched) {
    die(After::decision);
    for (const auto& field : server.texts({"HKEYS", "jtx:state"})) {
        if (field.starts_with("body:")) {
            const auto body = server.text({"HGET", "jtx:state", field}).value();
            for (const auto& damaged : {""s, "\x01\x02"s, body.substr(0, body.size() - 1)}) {
                server.command({"HSET", "jtx:state", field, damaged});
                const auto report = open().manager.recover();
                ASSERT_EQ(report.in_doubt.size(), 1);
                EXPECT_THAT(report.in_doubt[0].reason, HasSubstr("damaged"));
            }
            server.command({"HSET", "jtx:state", field, body});
        }
    }
    open().manager.recover();
    expect_settled(1);
}

}  // namespace
}  // namespace jtx::test
