// Prepared branches share a key when their writes commute.

#include <future>
#include <limits>

#include "shop.hpp"

namespace jtx::test {
namespace {

class Sharing : public Prepared {
protected:
    Shop hasty() { return {folder / "shop.db", {.url = server.url(), .lock_timeout = 0ms}}; }

    /// Whether `block` commits, or else would have to wait for a prepared branch.
    static bool goes_on(const std::function<void()>& block) {
        try {
            block();
            return true;
        } catch (const InDoubt&) {
            return false;
        } catch (const Conflict&) {
            return false;
        }
    }

    void expect_no_locks() {
        EXPECT_EQ(server.prepared_branches(), 0);
        EXPECT_EQ(server.held_keys(), 0);
    }
};

TEST_F(Sharing, IsLimitedToWritesThatCommute) {
    struct Use {
        std::string name;
        Block block;
    };
    const std::vector<Use> uses{
        {"lpush", [](const auto& r) { r.lpush("list", "x"); }},
        {"rpush", [](const auto& r) { r.rpush("list", "x"); }},
        {"lpop", [](const auto& r) { r.lpop("list"); }},
        {"rpop", [](const auto& r) { r.rpop("list"); }},
        {"llen", [](const auto& r) { r.llen("list"), r.publish("news", 1); }},
        {"lindex", [](const auto& r) { r.command("LINDEX", "list", 0), r.publish("news", 1); }},
        {"raw_push", [](const auto& r) { r.command("RPUSH", "list", "x"); }},
        {"ltrim", [](const auto& r) { r.ltrim("list", 0, -1); }},
        {"expire", [](const auto& r) { r.expire("list", 1h); }},
        {"incr", [](const auto& r) { r.incr("count"); }},
        {"decr", [](const auto& r) { r.decr("count"); }},
        {"get", [](const auto& r) { r.get("count"), r.publish("news", 1); }},
        {"append", [](const auto& r) { r.append("count", 0); }},
        {"hincrby", [](const auto& r) { r.hincrby("hash", "a b\n", 1); }},
        {"hset", [](const auto& r) { r.hset("hash", "other", 1); }},
        {"xadd", [](const auto& r) { r.xadd("stream", {{"a", 1}}); }},
        {"xlen", [](const auto& r) { r.xlen("stream"), r.publish("news", 1); }},
        {"zincrby", [](const auto& r) { r.zincrby("zset", 1, "a"); }},
    };
    const std::vector<std::size_t> starts{0, 9, 13, 15, 17, 18};
    const std::set<std::string> commuting{
        "lpush lpush", "lpush rpush", "rpush rpush", "lpush rpop",      "rpush lpop",
        "incr incr",   "incr decr",   "decr decr",   "hincrby hincrby", "xadd xadd"};
    std::vector<std::string> fill(500, "stored");
    fill.insert(fill.begin(), {"RPUSH", "list"});
    server.command(fill);
    server.command({"SET", "count", "1000"});
    // With a database of its own, the second cannot settle the first's branch.
    Shop first(folder / "first.db", {.url = server.url()});
    auto second = hasty();
    for (std::size_t key = 0; key + 1 < starts.size(); ++key) {
        const std::span group(uses.data() + starts[key], uses.data() + starts[key + 1]);
        for (const auto& held : group) {
            first.once(After::decision, [&] {
                for (const auto& use : group) {
                    const bool shares = commuting.contains(held.name + " " + use.name) ||
                                        commuting.contains(use.name + " " + held.name);
                    SCOPED_TRACE(use.name + " beside " + held.name);
                    EXPECT_EQ(goes_on([&] { second.order(use.block); }), shares);
                    EXPECT_EQ(goes_on([&] { second.run(use.block); }), shares);
                    EXPECT_EQ(goes_on([&] { second.run({Propagation::never}, use.block); }),
                              shares);
                }
            });
            first.order(held.block);
            expect_no_locks();
        }
    }
}

TEST_F(Sharing, LetsNoWriteOfAnotherTypeTakeAMissingKey) {
    strand("other.db", [](const auto& redis) { redis.rpush("key", "job"); });
    auto shop = hasty();
    EXPECT_FALSE(goes_on([&] { shop.order([](const auto& redis) { redis.incr("key"); }); }));
    EXPECT_FALSE(
        goes_on([&] { shop.run([](const auto& redis) { redis.xadd("key", {{1, 2}}); }); }));
    EXPECT_FALSE(
        goes_on([&] { shop.run([](const auto& redis) { redis.take({.stream = "key"}); }); }));
    release("other.db");
    EXPECT_THAT(server.list("key"), ElementsAre("job"));
}

TEST_F(Sharing, LetsAPopTakeOnlyWhatIsAlreadyInTheList) {
    server.command({"RPUSH", "jobs", "a", "b"});
    strand("other.db", [](const auto& redis) { redis.rpush("jobs", "pending"); });
    auto shop = hasty();
    EXPECT_FALSE(goes_on([&] {
        shop.order(
            [](const auto& redis) { redis.lpop("jobs"), redis.lpop("jobs"), redis.lpop("jobs"); });
    }));
    shop.order([](const auto& redis) { EXPECT_EQ(redis.lpop("jobs"), "a"); });
    const Block pop = [](const auto& redis) { redis.lpop("jobs"); };
    shop.run({Propagation::never}, pop);
    EXPECT_FALSE(goes_on([&] { shop.run({Propagation::never}, pop); }));
    EXPECT_FALSE(goes_on([&] { shop.run(pop); }));
    release("other.db");
    EXPECT_THAT(server.list("jobs"), ElementsAre("pending"));

    // A branch that has seen the end of the list depends on it.
    strand("other.db", [](const auto& redis) { redis.lpop("jobs"), redis.lpop("jobs"); });
    EXPECT_FALSE(goes_on([&] { shop.order(); }));
}

TEST_F(Sharing, ChecksAnIncrementAgainstAllThatArePrepared) {
    using Limits = std::numeric_limits<std::int64_t>;
    auto shop = hasty();
    for (const bool in_hash : {false, true}) {
        for (const int sign : {1, -1}) {
            const auto limit = sign > 0 ? Limits::max() : Limits::min();
            const auto add = [&](const std::vector<std::int64_t>& steps) -> Block {
                return [=](const auto& redis) {
                    for (const auto step : steps) {
                        in_hash ? redis.hincrby("hash", "f\0:"s, sign * step)
                                : redis.incr("n", sign * step);
                    }
                };
            };
            const auto start = std::to_string(limit - sign * std::int64_t{5'000'000'010});
            server.command({"SET", "n", start});
            server.command({"HSET", "hash", "f\0:"s, start});
            strand("a.db", add({5'000'000'003}));
            // What counts is the furthest that it goes, not where it ends.
            strand("b.db", add({4, -4}));
            EXPECT_FALSE(goes_on([&] { shop.order(add({4})); }));
            EXPECT_FALSE(goes_on([&] { shop.run(add({4})); }));
            shop.run(
                [&](const auto& redis) { redis.hincrby("hash", "other", sign * Limits::max()); });
            shop.order(add({3}));
            EXPECT_FALSE(goes_on([&] { shop.order(add({1})); }));
            release("a.db");
            release("b.db");
            EXPECT_EQ(in_hash ? server.text({"HGET", "hash", "f\0:"s}) : server.get("n"),
                      std::to_string(limit - sign * std::int64_t{4}));
            expect_no_locks();
        }
    }
}

TEST_F(Sharing, KeepsAKeyUntilItsLastHolderHasEnded) {
    const auto many = [](const std::string& value) -> Block {
        return [=](const auto& redis) {
            for (int key = 0; key < 1100; ++key) {
                key % 50 == 0 ? redis.set(value + std::to_string(key), 1) : redis.rpush(key, value);
            }
        };
    };
    for (const std::string name : {"a", "b", "c"}) {
        strand(name, many(name));
    }
    auto shop = hasty();
    for (const std::string name : {"b", "c", "a"}) {
        EXPECT_FALSE(goes_on([&] { shop.run([](const auto& redis) { redis.del(1099); }); }));
        release(name);
    }
    EXPECT_THAT(server.list("1099"), ElementsAre("b", "c", "a"));
    expect_no_locks();
}

TEST_F(Sharing, DoesNotLetAPushGetAheadOfOneThatThisProgramHasCommitted) {
    RedisProxy proxy(server);
    auto shop = open(proxy.url());
    shop.order();
    // In an outer transaction, so that no recovery comes between the two.
    shop.run([&](const auto& outer) {
        proxy.once(Action::lose_request, "owner");
        const auto outcome = shop.order([](const auto& redis) { redis.rpush("jobs", "pending"); },
                                        {Propagation::requires_new});
        EXPECT_EQ(outcome.of("queue"), BranchState::pending);
        outer.rpush("jobs", "later");
    });
    EXPECT_THAT(server.list("jobs"), ElementsAre("job", "pending", "later"));
}

TEST_F(Sharing, LetsInAReaderAndAWriterWhileHoldersFollowEachOtherWithoutAGap) {
    // Each producer finishes only once the other has prepared, or has been kept from it.
    std::atomic<int> prepared = 0;
    const auto produce = [&](const std::stop_token& stop, const std::string& name) {
        Shop shop(folder / name, {.url = server.url(), .lock_timeout = 1min});
        while (!stop.stop_requested()) {
            shop.once(After::decision, [&] {
                const int mine = ++prepared;
                while (prepared == mine && !stop.stop_requested() &&
                       server.integer({"EXISTS", "jtx:wanted:count"}) == 0) {
                    std::this_thread::sleep_for(1ms);
                }
            });
            shop.order([](const auto& redis) { redis.incr("count"); });
        }
    };
    {
        const std::jthread one(produce, "a.db");
        const std::jthread other(produce, "b.db");
        Program patient({.url = server.url(), .lock_timeout = 1min});
        for (const Block& block :
             std::vector<Block>{[](const auto& redis) { redis.get("count"); },
                                [](const auto& redis) { redis.persist("count"); }}) {
            const int before = prepared;
            ASSERT_TRUE(eventually([&] { return prepared > before + 3; }));
            patient.run(block);
            EXPECT_THAT(server.texts({"KEYS", "jtx:wanted:*"}), IsEmpty());
        }
    }
    EXPECT_EQ(server.get("count"), std::to_string(prepared));
}

TEST_F(Sharing, NeverTakesALateReplyToAReleaseForThatOfTheNextCommand) {
    strand("a.db", Shop::enqueue);
    strand("b.db", Shop::enqueue);
    std::atomic<int> tries = 0;
    RedisProxy proxy(server);
    Program writer({.url = proxy.url(), .lock_timeout = 1min, .wait_for_replicas = 1});
    proxy.set_filter([&](std::string_view request) {
        tries += request.find("anew") != std::string_view::npos ? 1 : 0;
        // Its reply is 1, which would pass for the number of replicas that have the commit.
        if (request.starts_with("*2\r\n$3\r\nDEL")) {
            std::this_thread::sleep_for(300ms);
        }
        return Action::pass;
    });
    auto written = std::async(std::launch::async, [&] {
        writer.run([](const auto& redis) { redis.set("count", "anew"); });
    });
    ASSERT_TRUE(eventually([&] { return tries > 1; }));
    release("a.db");
    EXPECT_TRUE(eventually([&] { return server.get("jtx:wanted:count").has_value(); }));
    release("b.db");
    EXPECT_THROW(written.get(), OutcomeUnknown);
    EXPECT_EQ(server.get("count"), "anew");
}

TEST_F(Sharing, IsNotStoppedByAReaderThatWaitsForAStuckBranch) {
    strand("other.db", Shop::enqueue);
    auto reader = std::async(std::launch::async, [&] {
        Program({.url = server.url(), .lock_timeout = 1min}).run([](const auto& redis) {
            redis.get("count");
        });
    });
    auto shop = hasty();
    for (int i = 0; i < 30; ++i) {
        shop.order();
        std::this_thread::sleep_for(1ms);
    }
    release("other.db");
    reader.get();
    expect_settled(31);
}

TEST_F(Sharing, DoesNotExtendToABranchOfTheFirstFormat) {
    load(server, JTX_REDIS_FIXTURES "/format-1.txt");
    auto shop = hasty();
    EXPECT_FALSE(goes_on([&] { shop.run(Shop::enqueue); }));
    shop.order([](const auto& redis) { redis.incr("free"); });
    ASSERT_EQ(server.text({"HGET", "jtx:state", "format"}), "2");
    EXPECT_FALSE(goes_on([&] { shop.order(); }));

    shop.manager.resolve(shop.manager.in_doubt().at(0).transaction.value(), Verdict::commit);
    shop.order();
    EXPECT_THAT(server.list("jobs"), ElementsAre("second", "job"));
    EXPECT_EQ(server.get("count"), "43");
    expect_no_locks();
}

}  // namespace
}  // namespace jtx::test
