#include <array>
#include <cmath>
#include <filesystem>
#include <limits>
#include <span>

#include "redis_test.hpp"

namespace jtx::test {
namespace {

using Commands = RedisTest;
using RawCommands = RedisTest;
using Size = RedisTest;
using Kind = RedisReply::Kind;
using ::testing::Optional;
using ::testing::Pair;

constexpr auto highest = std::numeric_limits<std::int64_t>::max();
constexpr auto lowest = std::numeric_limits<std::int64_t>::min();

TEST_F(Commands, WriteFractionsAsPeopleDo) {
    const std::array numbers{100000.0, 0.001, 1e300};
    run([&](const auto& redis) {
        redis.rpush("list", std::span(numbers));
        redis.rpush("list", 0.1F);
    });
    EXPECT_THAT(server.list("list"), ElementsAre("100000", "0.001", "1e+300", "0.1"));
}

TEST_F(Commands, TakeTextsNumbersAndListsOfThem) {
    const std::string string = "string";
    const char* pointer = "pointer";
    run([&](const auto& redis) {
        for (const RedisText& one : {RedisText(0), RedisText(std::size_t{7}), RedisText(-0.25)}) {
            redis.rpush("list", one);
        }
        redis.rpush("list", string);
        redis.rpush("list", pointer);
        redis.rpush("list", std::string_view("view"));
        redis.rpush("list", std::filesystem::path("a/path"));
        redis.rpush("list", {"two", "texts"});
        redis.rpush("list", {string, 1, 'c'});
        redis.rpush("list", std::vector<std::string>{"vector"});
        redis.rpush("list", std::set<int>{2, 3});
        redis.rpush("list", std::vector<std::string>{});
        redis.set(42, 0);
        pointer = nullptr;
        EXPECT_THROW(redis.set("null", pointer), UsageError);
    });
    EXPECT_THAT(server.list("list"),
                ElementsAre("0", "7", "-0.25", "string", "pointer", "view", "a/path", "two",
                            "texts", "string", "1", "c", "vector", "2", "3"));
    EXPECT_EQ(server.get("42"), "0");
}

TEST_F(Commands, TakeSeveralFieldsOrMembersAtOnce) {
    run([](const Redis::Access& redis) {
        redis.hset("h", {{"a", "b"}});
        redis.hset("h", {{"c", 1}, {"d", 2.5}});
        redis.hset("h", std::map<std::string, int>{{"e", 3}});
        redis.hset("copy", redis.hgetall("h"));
        redis.zadd("z", {{"ann", 2}, {"bob", 0.5}});
        redis.zadd("z", std::map<int, double>{{7, 1}});
        redis.zadd("ranks", redis.zrange_withscores("z", 0, -1));
        redis.hset("none", {});
        EXPECT_THROW(redis.zadd("none", {{"fine", 1}, {"bad", std::nan("")}}), UsageError);
    });
    EXPECT_THAT(server.texts({"HMGET", "copy", "a", "c", "d", "e"}),
                ElementsAre("b", "1", "2.5", "3"));
    EXPECT_THAT(server.texts({"ZRANGE", "ranks", "0", "-1"}), ElementsAre("bob", "7", "ann"));
    EXPECT_EQ(server.integer({"EXISTS", "none"}), 0);
}

TEST_F(Commands, KeepEveryByte) {
    std::string bytes = "%s %b\r\n";
    for (int byte = 0; byte < 256; ++byte) {
        bytes += static_cast<char>(byte);
    }
    run([&](const auto& redis) {
        redis.set(bytes, bytes);
        redis.set("", "");
        redis.hset("hash", bytes, bytes);
    });
    EXPECT_EQ(server.get(bytes), bytes);
    run([&](const auto& redis) {
        EXPECT_EQ(redis.get(bytes), bytes);
        EXPECT_EQ(redis.get(""), "");
        EXPECT_THAT(redis.hgetall("hash"), ElementsAre(Pair(bytes, bytes)));
        redis.del({bytes, ""});
    });
    EXPECT_THAT(server.texts({"KEYS", "*"}), ElementsAre("hash"));
}

TEST_F(Commands, CountExactlyToTheEdgesOfSixtyFourBits) {
    server.command(
        {"MSET", "high", std::to_string(highest - 1), "low", std::to_string(lowest + 1)});
    run([](const auto& redis) {
        redis.incr("high");
        redis.decr("low");
    });
    EXPECT_EQ(server.get("high"), std::to_string(highest));
    EXPECT_EQ(server.get("low"), std::to_string(lowest));

    const auto overflows = [&](const Block& block) {
        EXPECT_THAT(message_of<ResourceError>([&] { run(block); }), HasSubstr("overflow"));
    };
    overflows([](const auto& redis) { redis.incr("high"); });
    overflows([](const auto& redis) { redis.decr("low"); });
    overflows([](const auto& redis) {
        redis.decr("high");
        redis.incrby("high", 2);
        redis.decrby("high", 5);
    });
    // Their sum overflows, though no step does.
    run([](const auto& redis) {
        redis.incrby("low", highest);
        redis.incrby("low", highest);
    });
    EXPECT_EQ(server.get("low"), std::to_string(highest - 1));
    EXPECT_EQ(server.get("high"), std::to_string(highest));
}

TEST_F(Commands, ExpireKeys) {
    server.command({"SET", "kept", "1", "EX", "1000"});
    run([](const auto& redis) {
        redis.set("new", "1", 100s);
        redis.expire("missing", 100s);
        redis.incr("kept");
        redis.set("gone", "1");
        redis.expire("gone", 0s);
        EXPECT_EQ(redis.ttl("new"), 100s);
        EXPECT_EQ(redis.ttl("missing"), std::nullopt);
        EXPECT_THAT(redis.ttl("kept"), Optional(testing::Gt(100s)));
        EXPECT_FALSE(redis.exists("gone"));
        // The time that is left changes meanwhile, and that is no conflict.
        std::this_thread::sleep_for(3ms);
    });
    EXPECT_THAT(server.integer({"TTL", "new"}), AllOf(testing::Gt(0), testing::Le(100)));
    EXPECT_GT(server.integer({"TTL", "kept"}), 100);
    EXPECT_EQ(server.integer({"EXISTS", "gone", "missing"}), 0);
}

TEST_F(Commands, RefuseArgumentsThatRedisWouldRefuseAtTheCommit) {
    run([](const auto& redis) {
        EXPECT_THROW(redis.set("k", "v", 0s), UsageError);
        EXPECT_THROW(redis.expire("k", std::chrono::milliseconds::max()), UsageError);
        EXPECT_THROW(redis.decrby("k", lowest), UsageError);
        EXPECT_THROW(redis.zadd("k", std::nan(""), "m"), UsageError);
        EXPECT_THROW(redis.zincrby("k", HUGE_VAL, "m"), UsageError);
        EXPECT_THROW(redis.xadd("k", {}), UsageError);
        EXPECT_THROW(redis.del({"k", "jtx:state"}), UsageError);
        redis.rpush("list", {"a", "b", "a"});
        redis.lrem("list", lowest, "a");
        redis.set("jtx:mine", "fine");
    });
    EXPECT_THAT(server.list("list"), ElementsAre("b"));
    EXPECT_EQ(server.integer({"DBSIZE"}), 2);
}

TEST_F(Commands, AppendToStreams) {
    run([](const auto& redis) {
        redis.xadd("events", {{"kind", "order"}, {"id", 7}});
        redis.xadd("events", {{"kind", "refund"}});
        EXPECT_EQ(redis.xlen("events"), 2);
    });
    const auto entries = server.command({"XRANGE", "events", "-", "+"}).elements;
    ASSERT_EQ(entries.size(), 2);
    EXPECT_EQ(entries[0].elements.at(1).elements.at(3).text, "7");
    EXPECT_EQ(entries[1].elements.at(1).elements.at(1).text, "refund");
}

TEST_F(Commands, PublishOnlyAtTheCommit) {
    RedisClient subscriber(server.socket());
    subscriber.command({"SUBSCRIBE", "news"});
    {
        auto tx = program.manager.request();
        tx.use(program.queue).publish("news", "rolled back");
    }
    run([&](const auto& redis) {
        redis.publish("news", "committed");
        server.command({"PUBLISH", "news", "earlier"});
    });
    EXPECT_EQ(subscriber.receive().elements.at(2).text, "earlier");
    EXPECT_EQ(subscriber.receive().elements.at(2).text, "committed");
}

TEST_F(RawCommands, ReadAtOnceAndWriteAtTheCommit) {
    server.command({"SET", "text", "abcdef"});
    run([&](const auto& redis) {
        EXPECT_EQ(redis.command("GETRANGE", "text", 1, 3).text, "bcd");
        EXPECT_EQ(redis.command({"mget", "text", "missing"}).elements.at(1).kind, Kind::nil);
        EXPECT_EQ(redis.command("OBJECT", "ENCODING", "text").text, "embstr");
        EXPECT_EQ(redis.command("PING").text, "PONG");
        EXPECT_EQ(redis.command("SETRANGE", "text", 0, "X").kind, Kind::queued);
        redis.command("XGROUP", "CREATE", "events", "group", "$", "MKSTREAM");
        EXPECT_EQ(server.get("text"), "abcdef");
    });
    EXPECT_EQ(server.get("text"), "Xbcdef");
    EXPECT_EQ(server.command({"XINFO", "GROUPS", "events"}).elements.size(), 1);
}

TEST_F(RawCommands, AnswerWritesOutsideATransaction) {
    run({.propagation = Propagation::never}, [](const auto& redis) {
        EXPECT_EQ(redis.command("SET", "k", 1, "NX").text, "OK");
        EXPECT_EQ(redis.command("SET", "k", 1, "NX").kind, Kind::nil);
        EXPECT_EQ(redis.command("INCR", "k").integer, 2);
    });
}

TEST_F(RawCommands, ThatWouldBreakTheTransactionAreRefused) {
    const std::vector<std::vector<std::string>> commands{
        {},
        {"MULTI"},
        {"exec"},
        {"DISCARD"},
        {"WATCH", "k"},
        {"SELECT", "1"},
        {"RESET"},
        {"QUIT"},
        {"HELLO", "3"},
        {"AUTH", "secret"},
        {"AUTH secret"},
        {"SUBSCRIBE", "c"},
        {"MONITOR"},
        {"CLIENT", "REPLY", "OFF"},
        {"CONFIG", "SET", "timeout", "1"},
        {"SCRIPT", "FLUSH"},
        {"EVAL", "return 1", "0"},
        {"EVAL_RO", "return 1", "0"},
        {"BLPOP", "k", "0"},
        {"XREAD", "BLOCK", "0", "STREAMS", "k", "$"},
        {"WAIT", "1", "0"},
        {"FLUSHALL"},
        {"SWAPDB", "0", "1"},
        {"MOVE", "k", "1"},
        {"COPY", "k", "j", "db", "1"},
        {"NONSENSE"},
        {"XGROUP", "NONSENSE"},
        {"xgroup|destroy", "k", "g"},
        {"SET", "k"},
        {"GET", "k", "j"},
        {"DEL", "jtx:state"},
        std::vector<std::string>(7001, "DEL")};
    run([&](const auto& redis) {
        redis.set("before", 1);
        for (const auto& command : commands) {
            SCOPED_TRACE(command.empty() ? "" : command[0]);
            EXPECT_THAT(message_of<UsageError>([&] { redis.command(command); }),
                        Not(HasSubstr("secret")));
        }
        redis.set("after", 1);
    });
    EXPECT_EQ(server.integer({"EXISTS", "before", "after"}), 2);
}

TEST_F(RawCommands, NeverMissTheTransactionsOwnWrites) {
    run([](const auto& redis) {
        redis.set("typed", "abc");
        EXPECT_THROW(redis.command("STRLEN", "typed"), UsageError);
        EXPECT_THROW(redis.command("MGET", "other", "typed"), UsageError);
        EXPECT_THROW(redis.command("KEYS", "*"), UsageError);
        EXPECT_THROW(redis.command("SORT_RO", "other", "GET", "*"), UsageError);
        EXPECT_EQ(redis.command("STRLEN", "other").integer, 0);

        redis.command("RENAME", "typed", "raw");
        EXPECT_THROW(redis.get("typed"), UsageError);
        EXPECT_THROW(redis.exists("raw"), UsageError);
        EXPECT_THROW(redis.type("raw"), UsageError);
        EXPECT_THROW(redis.ttl("raw"), UsageError);
        redis.set("typed", "again");
        EXPECT_EQ(redis.get("typed"), "again");
    });
    EXPECT_EQ(server.get("raw"), "abc");
}

TEST_F(RawCommands, ThatReadAreCheckedUnlessTheirAnswerVaries) {
    server.command({"SADD", "set", "a", "b", "c", "d", "e", "f"});
    const auto read_then_change = [&](const char* name, const char* added) {
        run([&](const auto& redis) {
            redis.command(name, "set");
            redis.incr("done");
            server.command({"SADD", "set", added});
        });
    };
    read_then_change("SRANDMEMBER", "g");
    EXPECT_THROW(read_then_change("SCARD", "h"), Conflict);
    run([&](const auto& redis) {
        redis.command("MEMORY", "USAGE", "set");
        redis.set("measured", 1);
        server.command({"SADD", "set", std::string(1000, 'x')});
    });
    EXPECT_EQ(server.get("done"), "1");
}

TEST_F(RawCommands, ThatFailSayWhetherAnythingWasApplied) {
    EXPECT_THROW(run([](const auto& redis) {
                     redis.command("LSET", "missing", 0, "x");
                     redis.set("a", 1);
                 }),
                 ResourceError);
    EXPECT_EQ(server.get("a"), std::nullopt);

    const auto message = message_of<PartialCommit>([&] {
        run([](const auto& redis) {
            redis.set("a", 1);
            redis.command("LSET", "missing", 0, "x");
            redis.set("b", 1);
        });
    });
    EXPECT_THAT(message, AllOf(HasSubstr("LSET"), HasSubstr("no such key")));
    EXPECT_EQ(server.integer({"EXISTS", "a", "b"}), 2);
}

TEST_F(Size, AHundredThousandWritesCommitTogether) {
    run([](const auto& redis) {
        for (int i = 0; i < 25'000; ++i) {
            redis.set("key:" + std::to_string(i), i);
            redis.rpush("list", i);
            redis.sadd("set", i);
            redis.incr("count");
        }
        EXPECT_EQ(redis.scard("set"), 25'000);
    });
    EXPECT_EQ(server.integer({"DBSIZE"}), 25'003);
    EXPECT_EQ(server.text({"LINDEX", "list", "-1"}), "24999");
    EXPECT_EQ(server.get("count"), "25000");
}

TEST_F(Size, ALargeValuePassesBothWays) {
    const std::string large(std::size_t{8} * 1024 * 1024, 'x');
    run([&](const auto& redis) { redis.set("large", large); });
    run([&](const auto& redis) { EXPECT_TRUE(redis.get("large") == large); });
}

TEST_F(Size, AWritePastTheLimitsIsRefusedWhole) {
    Program small({.url = server.url(), .max_writes = 3, .max_bytes = 1000});
    small.run([](const auto& redis) {
        EXPECT_THAT(message_of<UsageError>([&] { redis.set("large", std::string(1000, 'x')); }),
                    HasSubstr("max_bytes (1000)"));
        redis.rpush("list", {1, 2});
        EXPECT_THAT(message_of<UsageError>([&] { redis.rpush("list", {3, 4}); }),
                    HasSubstr("max_writes (3)"));
        EXPECT_EQ(redis.llen("list"), 2);
    });
    EXPECT_THAT(server.list("list"), ElementsAre("1", "2"));
}

}  // namespace
}  // namespace jtx::test
