// A server that stops answering costs only those who need it.

#include <future>

#include "shop.hpp"

namespace jtx::test {
namespace {

class Silences : public Prepared {
protected:
    /// With these, a wait that does not give up early never ends.
    Redis::Options patient(std::size_t pool_size = 8) {
        return {.url = server.url(),
                .pool_size = pool_size,
                .lock_timeout = 1h,
                .connect_timeout = 1h,
                .command_timeout = 1h};
    }
    static std::future<void> add_row_meanwhile(Shop& shop) {
        return std::async(std::launch::async, [&shop] {
            shop.manager.run({.attempts = 100}, [&](Transaction& tx) {
                tx.use(shop.db).execute("INSERT INTO orders DEFAULT VALUES");
            });
        });
    }
};

TEST_F(Silences, AreWaitedOutByATransactionThatHoldsUpNobody) {
    Shop shop(folder / "shop.db", patient());
    shop.order();
    shop.once(After::claim, [&] { server.command({"CLIENT", "PAUSE", "1300", "ALL"}); });
    shop.order();
    expect_settled(2);
}

TEST_F(Silences, AreAllowedLongerForALargeCommit) {
    Shop shop(folder / "shop.db", patient());
    shop.order();
    std::future<void> waiting;
    shop.once(After::claim, [&] {
        waiting =
            std::async(std::launch::async, [&] { shop.order(Shop::enqueue, {.attempts = 100}); });
        server.command({"CLIENT", "PAUSE", "1300", "ALL"});
    });
    shop.order([](const auto& redis) { redis.rpush("many", std::vector<int>(60'000)); });
    waiting.get();
    EXPECT_EQ(server.integer({"LLEN", "many"}), 60'000);
}

TEST_F(Silences, AreProbedOverOneConnection) {
    RedisProxy proxy(server);
    Program hasty({.url = proxy.url(), .command_timeout = 200ms});
    const Block read = [](const auto& redis) { redis.get("k"); };
    hasty.run(read);
    server.freeze();
    EXPECT_THAT(message_of<ResourceError>([&] { hasty.run(read); }), HasSubstr("command_timeout"));
    const auto before = proxy.connections();
    const auto started = std::chrono::steady_clock::now();
    for (int i = 0; i < 10; ++i) {
        EXPECT_THAT(message_of<ResourceError>([&] { hasty.run(read); }), HasSubstr("not back"));
    }
    const auto seconds = (std::chrono::steady_clock::now() - started) / 1s;
    EXPECT_LE(proxy.connections() - before, 1 + seconds);

    // A server that is gone is no longer silent, and gives the real cause.
    server.kill();
    EXPECT_TRUE(eventually([&] {
        return message_of<ResourceError>([&] { hasty.run(read); }).find("not back") ==
               std::string::npos;
    }));
    server.restart();
    hasty.run(read);
}

TEST_F(Silences, EndByAnAnswerThatArrivesBetweenTwoRequests) {
    RedisProxy proxy(server);
    Program hasty({.url = proxy.url(), .command_timeout = 400ms});
    const auto works = [&] {
        try {
            hasty.run([](const auto& redis) { redis.get("k"); });
            return true;
        } catch (const ResourceError&) {
            return false;
        }
    };
    ASSERT_TRUE(eventually(works));
    server.freeze();
    ASSERT_FALSE(works());
    // No request waits this long for the answer to a probe.
    proxy.set_filter([](std::string_view request) {
        if (request.find("$8\r\nreturn 0\r\n") != std::string_view::npos) {
            std::this_thread::sleep_for(500ms);
        }
        return Action::pass;
    });
    server.thaw();
    EXPECT_TRUE(eventually([&] {
        const bool back = works();
        std::this_thread::sleep_for(back ? 0s : 1s);
        return back;
    }));
}

TEST_F(Silences, OfTheWritersAloneAreNotEndedByARead) {
    Program hasty({.url = server.url(), .command_timeout = 400ms});
    hasty.manager.recover();
    server.command({"CLIENT", "PAUSE", "3600000", "WRITE"});
    EXPECT_THROW(hasty.run(Shop::enqueue), Error);
    hasty.manager.recover();
    EXPECT_THAT(message_of<Error>([&] { hasty.run(Shop::enqueue); }), HasSubstr("not back"));
}

TEST_F(Silences, InTheFirstCommitDoNotHoldUpTheDatabase) {
    Shop shop(folder / "shop.db", patient());
    std::future<void> waiting;
    EXPECT_THAT(message_of<ResourceError>([&] {
                    shop.order([&](const auto& redis) {
                        Shop::enqueue(redis);
                        server.freeze();
                        waiting = add_row_meanwhile(shop);
                    });
                }),
                HasSubstr("others wait"));
    waiting.get();
    EXPECT_EQ(shop.orders(), 1);
}

TEST_F(Silences, IncludeAServerThatTakesLongToLoadItsData) {
    RedisServer slow({"--key-load-delay", "10000", "--loading-process-events-interval-bytes",
                      "1024", "--rdbcompression", "no", "--enable-debug-command", "yes",
                      "--appendonly", "no"});
    slow.command({"DEBUG", "POPULATE", "20000", "key", "1024"});
    const auto reload = std::async(std::launch::async, [&] { slow.command({"DEBUG", "RELOAD"}); });
    EXPECT_TRUE(eventually(
        [&] { return RedisClient(slow.socket()).command({"PING"}).text.starts_with("LOADING"); }));
    Shop shop(folder / "shop.db", {.url = slow.url(), .connect_timeout = 1h});
    std::future<void> waiting;
    EXPECT_THROW(shop.manager.run([&](Transaction& tx) {
        tx.use(shop.db).execute("INSERT INTO orders DEFAULT VALUES");
        waiting = add_row_meanwhile(shop);
        tx.use(shop.queue);
    }),
                 ResourceError);
    waiting.wait();
    slow.kill();
    reload.wait();
    EXPECT_EQ(shop.orders(), 1);
}

TEST_F(Silences, AreNotMistakenForAStopOfTheProcessItself) {
    RedisProxy proxy(server);
    for (const bool with_deadline : {false, true}) {
        std::atomic<bool> stopped = false;
        std::optional<ChildProcess> child;
        std::promise<pid_t> pid;
        proxy.set_filter([&, known = pid.get_future().share()](std::string_view request) {
            if (request.find("sought") != std::string_view::npos && !stopped.exchange(true)) {
                ::kill(known.get(), SIGSTOP);
            }
            return Action::pass;
        });
        child.emplace([&] {
            Program sleeper({.url = proxy.url(), .command_timeout = 400ms});
            sleeper.run([](const auto&) {});
            sleeper.run({.read_only = true, .timeout = with_deadline ? 400ms : 1h},
                        [](const auto& redis) {
                            redis.get("sought");
                            _exit(0);
                        });
        });
        pid.set_value(child->pid());
        ASSERT_TRUE(eventually([&] { return stopped.load(); }));
        std::this_thread::sleep_for(600ms);
        child->signal(SIGCONT);
        EXPECT_EQ(child->wait(), 0);
        proxy.set_filter({});
    }
}

}  // namespace
}  // namespace jtx::test
