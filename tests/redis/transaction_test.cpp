#include <algorithm>
#include <atomic>
#include <numeric>

#include "redis_test.hpp"

namespace jtx::test {
namespace {

using Transactions = RedisTest;
using Conflicts = RedisTest;
using Words = std::vector<std::string>;

TEST_F(Transactions, SeeTheirOwnWritesAndHideThemFromOthers) {
    server.command({"SET", "k", "1"});
    run([&](const auto& redis) {
        EXPECT_EQ(redis.get("k"), "1");
        redis.set("k", "2");
        EXPECT_EQ(redis.get("k"), "2");
        EXPECT_EQ(server.get("k"), "1");
        run({.propagation = Propagation::requires_new},
            [](const auto& other) { EXPECT_EQ(other.get("k"), "1"); });
    });
    EXPECT_EQ(server.get("k"), "2");
    EXPECT_THAT(server.texts({"KEYS", "*"}), ElementsAre("k"));
}

TEST_F(Transactions, LeaveNothingOnTheirConnection) {
    Program single({.url = server.url(), .pool_size = 1});
    EXPECT_THROW(single.run([](const auto& redis) {
        redis.get("k");
        redis.set("dropped", 1);
        throw std::logic_error("stop");
    }),
                 std::logic_error);
    server.command({"SET", "k", "changed"});
    single.run([](const auto& redis) { redis.set("next", 1); });
    EXPECT_EQ(server.get("next"), "1");
    EXPECT_EQ(server.get("dropped"), std::nullopt);
}

TEST_F(Transactions, WithAWriteThatRedisWouldRefuseApplyNothing) {
    server.command({"SET", "text", "words"});
    server.command({"HSET", "hash", "field", "words"});
    const std::vector<std::pair<std::string, Block>> cases{
        {"WRONGTYPE", [](const auto& redis) { redis.rpush("text", 1); }},
        {"WRONGTYPE", [](const auto& redis) { redis.srem("hash", 1); }},
        {"WRONGTYPE", [](const auto& redis) { redis.incr("hash"); }},
        {"WRONGTYPE", [](const auto& redis) { redis.sadd("a", 1); }},
        {"ERR", [](const auto& redis) { redis.incr("text"); }},
        {"ERR", [](const auto& redis) { redis.incr("a"); }},
        {"ERR", [](const auto& redis) { redis.hincrby("hash", "field", 1); }},
    };
    for (const auto& [code, bad_write] : cases) {
        const Block block = [&, bad = bad_write](const auto& redis) {
            redis.set("a", "first");
            bad(redis);
            redis.set("b", "last");
        };
        EXPECT_EQ(code_of([&] { run(block); }), code);
        // With a second write that could fail, the script has to check both beforehand.
        const Block guarded = [&](const auto& redis) {
            redis.incr("b");
            redis.incr("c");
            block(redis);
        };
        EXPECT_EQ(code_of([&] { run(guarded); }), code);
        EXPECT_EQ(server.integer({"EXISTS", "a", "b", "c"}), 0);
    }
    EXPECT_THAT(
        message_of<ResourceError>([&] { run(cases[0].second); }),
        AllOf(HasSubstr("queue"), HasSubstr("RPUSH"), HasSubstr("text"), HasSubstr("WRONGTYPE")));
}

TEST_F(Transactions, CanCountAHyperLogLog) {
    run([](const auto& redis) { redis.command("PFADD", "visitors", "ann", "bob"); });
    run({.isolation = Isolation::serializable},
        [](const auto& redis) { EXPECT_EQ(redis.command("PFCOUNT", "visitors").integer, 2); });
}

TEST_F(Transactions, GoOnAfterAReadOfTheWrongType) {
    server.command({"SET", "text", "words"});
    run([](const auto& redis) {
        EXPECT_EQ(code_of([&] { redis.llen("text"); }), "WRONGTYPE");
        redis.set("after", 1);
    });
    EXPECT_EQ(server.get("after"), "1");
}

TEST_F(Transactions, ThatAreReadOnlyRefuseEveryKindOfWrite) {
    server.command({"RPUSH", "jobs", "a"});
    run({.read_only = true}, [](const auto& redis) {
        EXPECT_THROW(redis.set("k", 1), ReadOnly);
        EXPECT_THROW(redis.lpop("jobs"), ReadOnly);
        EXPECT_THROW(redis.publish("news", 1), ReadOnly);
        EXPECT_THROW(redis.command("GETDEL", "k"), ReadOnly);
        EXPECT_THROW(redis.command("PUBLISH", "news", 1), ReadOnly);
        EXPECT_EQ(redis.command("LLEN", "jobs").integer, 1);
    });
}

TEST_F(Transactions, PutBackAJobWhenTheyRollBack) {
    server.command({"RPUSH", "jobs", "a", "b"});
    run([&](const auto& redis) {
        {
            const auto nested = program.manager.request({.propagation = Propagation::nested});
            EXPECT_EQ(redis.lpop("jobs"), "a");
            EXPECT_EQ(redis.lpop("jobs"), "b");
            EXPECT_EQ(redis.lpop("jobs"), std::nullopt);
        }
        EXPECT_EQ(redis.lpop("jobs"), "a");
        EXPECT_THAT(server.list("jobs"), ElementsAre("a", "b"));
    });
    EXPECT_THAT(server.list("jobs"), ElementsAre("b"));
}

TEST_F(Transactions, AreRefusedInAForkedChildWhichHarmsNothing) {
    auto tx = program.manager.request();
    const auto redis = tx.use(program.queue);
    redis.incr("parent");
    ChildProcess child([&] {
        EXPECT_THROW(redis.get("parent"), UsageError);
        EXPECT_THROW(tx.commit(), UsageError);
    });
    EXPECT_EQ(child.wait(), 0);
    tx.commit();

    ChildProcess worker([&] { run([](const auto& own) { own.incr("child"); }); });
    EXPECT_EQ(worker.wait(), 0);
    run([](const auto& own) { EXPECT_EQ(own.get("child"), "1"); });
    EXPECT_EQ(server.get("parent"), "1");
}

TEST_F(Transactions, ReadSeveralKeysInOneRoundTripAsGetWould) {
    server.command({"MSET", "a", "1", "b", "2", "gone", "3", "replaced", "4"});
    RedisProxy proxy(server);
    Program counted({.url = proxy.url()});
    counted.run([](const auto&) {});
    counted.run([&](const auto& redis) {
        redis.incr("b");
        redis.del("gone");
        redis.set("replaced", "new");
        const auto before = proxy.round_trips();
        EXPECT_THAT(redis.mget({"a", "missing", "b", "gone", "replaced", "a"}),
                    ElementsAre("1", std::nullopt, "3", std::nullopt, "new", "1"));
        EXPECT_EQ(redis.get("missing"), std::nullopt);
        EXPECT_THAT(redis.mget("a"), ElementsAre("1"));
        EXPECT_THAT(redis.mget(std::vector<std::string>()), IsEmpty());
        EXPECT_EQ(proxy.round_trips() - before, 1);
    });
    EXPECT_THROW(run([&](const auto& redis) {
                     redis.set("sum", redis.mget({"a", "missing"}).size());
                     server.command({"SET", "missing", "found"});
                 }),
                 Conflict);

    server.command({"RPUSH", "list", "x"});
    run({.read_only = true}, [&](const auto& redis) {
        EXPECT_EQ(code_of([&] { redis.mget({"a", "list"}); }), "WRONGTYPE");
        server.command({"SET", "a", "later"});
        EXPECT_EQ(redis.get("a"), "later");
        std::vector<int> many(20'000);
        std::iota(many.begin(), many.end(), 0);
        EXPECT_EQ(std::ranges::count(redis.mget(many), std::optional<std::string>()), 20'000);
    });
}

TEST_F(Transactions, TakeOneRoundTripAndOneMoreForEachRead) {
    RedisProxy proxy(server);
    Program counted({.url = proxy.url()});
    counted.run([](const auto& redis) { redis.rpush("jobs", {"a", "b"}); });
    const auto round_trips = [&](const Block& block, Mode mode = {}) {
        const auto before = proxy.round_trips();
        counted.run(std::move(mode), block);
        return proxy.round_trips() - before;
    };
    const auto connections = proxy.connections();

    EXPECT_EQ(round_trips([](const auto&) {}), 0);
    EXPECT_EQ(round_trips([](const auto& redis) {
                  redis.set("k", 1);
                  redis.get("k");
                  redis.incr("count");
                  redis.hincrby("hash", "field", 1);
                  redis.rpush("jobs", "c");
                  redis.ltrim("jobs", 0, 9);
                  redis.expire("jobs", 1h);
              }),
              1);
    const Block read = [](const auto& redis) { redis.get("k"); };
    EXPECT_EQ(round_trips(read), 1);
    EXPECT_EQ(round_trips(read, {.isolation = Isolation::repeatable_read}), 2);
    const Block pop = [](const auto& redis) { redis.lpop("jobs"); };
    EXPECT_EQ(round_trips(pop), 2);
    EXPECT_EQ(round_trips(pop, {.propagation = Propagation::never}), 1);
    EXPECT_EQ(proxy.connections(), connections);
}

struct Race {
    Block read;
    /// A change that the read would show, and one that it would not.
    Words seen;
    Words unseen;
};

TEST_F(Conflicts, AriseExactlyWhenAnAnswerHasChanged) {
    const std::vector<Race> races{
        {[](const auto& r) { r.get("k"); }, {"SET", "k", "2"}, {"SET", "k", "1"}},
        {[](const auto& r) { r.get("k"); }, {"PEXPIREAT", "k", "1"}, {"EXPIRE", "k", "1000"}},
        {[](const auto& r) { r.get("none"); }, {"SET", "none", ""}, {"DEL", "none"}},
        {[](const auto& r) { r.get("none"); }, {"SADD", "none", "a"}, {"SET", "k", "2"}},
        {[](const auto& r) { r.exists("k"); }, {"DEL", "k"}, {"SET", "k", "2"}},
        {[](const auto& r) { r.ttl("k"); }, {"EXPIRE", "k", "1000"}, {"INCR", "k"}},
        {[](const auto& r) { r.hget("h", "a"); }, {"HDEL", "h", "a"}, {"HDEL", "h", "b"}},
        {[](const auto& r) { r.hgetall("h"); }, {"HSET", "h", "a", "2", "b", "1"}, {"PING"}},
        {[](const auto& r) { r.smembers("s"); }, {"SADD", "s", "z"}, {"SADD", "s", "a"}},
        {[](const auto& r) { r.sismember("s", "z"); }, {"SADD", "s", "z"}, {"SADD", "s", "y"}},
        {[](const auto& r) { r.lpop("l"); }, {"LPOP", "l"}, {"RPUSH", "l", "z"}},
        {[](const auto& r) { r.rpop("l"); }, {"RPUSH", "l", "z"}, {"LPUSH", "l", "z"}},
        {[](const auto& r) { r.lpop("l"), r.lpop("l"); }, {"RPOP", "l"}, {"RPUSH", "l", "z"}},
        {[](const auto& r) { r.rpush("l", 1), r.lpop("l"); }, {"LPOP", "l"}, {"RPUSH", "l", "z"}},
        {[](const auto& r) { r.lpop("none"); }, {"RPUSH", "none", "z"}, {"RPUSH", "l", "z"}},
        {[](const auto& r) { r.incr("k"), r.get("k"); }, {"INCR", "k"}, {"PING"}},
        {[](const auto& r) { r.hincrby("h", "b", 1), r.hget("h", "a"); },
         {"HINCRBY", "h", "a", "1"},
         {"HINCRBY", "h", "b", "1"}},
        {[](const auto& r) { r.zrange("z", 0, 0); },
         {"ZADD", "z", "0", "b"},
         {"ZADD", "z", "2", "b"}},
    };
    const auto race = [&](const Block& read, const Words& change) {
        for (const Words& setup : {Words{"FLUSHALL"},
                                   {"SET", "k", "1"},
                                   {"HSET", "h", "a", "1", "b", "2"},
                                   {"SADD", "s", "a"},
                                   {"RPUSH", "l", "a", "b"},
                                   {"ZADD", "z", "1", "a"}}) {
            server.command(setup);
        }
        run([&](const auto& redis) {
            read(redis);
            server.command(change);
            redis.set("done", 1);
        });
    };
    for (const auto& [read, seen, unseen] : races) {
        SCOPED_TRACE(testing::PrintToString(seen));
        EXPECT_THROW(race(read, seen), Conflict);
        EXPECT_EQ(server.get("done"), std::nullopt);
        EXPECT_NO_THROW(race(read, unseen));
    }
}

TEST_F(Conflicts, DoNotAriseFromTheOrderOfAHash) {
    server.command({"HSET", "hash", "a", "1", "b", "2"});
    run([&](const auto& redis) {
        redis.hgetall("hash");
        server.command({"HDEL", "hash", "a"});
        server.command({"HSET", "hash", "a", "1"});
        redis.set("done", 1);
    });
    EXPECT_EQ(server.get("done"), "1");
}

TEST_F(Conflicts, SpareATransactionThatOnlyReadUnlessItAsks) {
    const Block read_twice = [&](const auto& redis) {
        const auto first = redis.get("k");
        server.command({"INCR", "k"});
        EXPECT_EQ(redis.get("k"), first);
    };
    run(read_twice);
    EXPECT_THROW(run({.isolation = Isolation::repeatable_read}, read_twice), Conflict);
    EXPECT_THROW(run({.isolation = Isolation::serializable, .read_only = true}, read_twice),
                 Conflict);
}

TEST_F(Conflicts, CoverAReadInASavepointThatWasRolledBack) {
    EXPECT_THROW(run([&](const auto& redis) {
                     auto nested = program.manager.request({.propagation = Propagation::nested});
                     const auto seen = redis.get("k");
                     nested.rollback();
                     server.command({"SET", "k", "new"});
                     redis.set("copy", seen.value_or("nothing"));
                 }),
                 Conflict);
}

TEST_F(Conflicts, NeverAriseBetweenBlindWrites) {
    on_threads(8, 100, [&] {
        run([](const auto& redis) {
            redis.incr("count");
            redis.rpush("jobs", "job");
        });
    });
    EXPECT_EQ(server.get("count"), "800");
    EXPECT_EQ(server.integer({"LLEN", "jobs"}), 800);
}

TEST_F(Conflicts, LoseNoUpdate) {
    on_threads(4, 50, [&] {
        run({.attempts = 1000}, [](const auto& redis) {
            redis.set("count", std::stoi(redis.get("count").value_or("0")) + 1);
        });
    });
    EXPECT_EQ(server.get("count"), "200");
}

TEST_F(Conflicts, GiveEachJobToOneWorker) {
    for (const auto propagation : {Propagation::required, Propagation::never}) {
        server.command({"FLUSHALL"});
        std::atomic<int> next = 0;
        const int attempts = propagation == Propagation::required ? 1000 : 1;
        on_threads(4, 50, [&] {
            run([&](const auto& redis) { redis.rpush("jobs", ++next); });
            run({.propagation = propagation, .attempts = attempts},
                [](const auto& redis) { redis.sadd("done", redis.lpop("jobs").value()); });
        });
        EXPECT_EQ(server.integer({"SCARD", "done"}), 200);
        EXPECT_THAT(server.list("jobs"), IsEmpty());
    }
}

}  // namespace
}  // namespace jtx::test
