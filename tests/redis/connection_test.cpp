#include <filesystem>
#include <tuple>

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <unistd.h>

#include "redis_test.hpp"
#include "wire/url.hpp"

namespace jtx::test {
namespace {

namespace fs = std::filesystem;
using detail::redis::Url;
using Connections = RedisTest;
using Servers = RedisTest;

const Block add_one = [](const auto& redis) { redis.incr("count"); };

TEST(Urls, NameTheServerAndTheLogin) {
    const auto parts = [](std::string_view text) {
        const auto url = Url::parse(text);
        auto all = url.login.user + "|" + url.login.password.value_or("-") + "|";
        for (const auto& [socket, host, port] : url.addresses) {
            all += (socket.empty() ? host + "|" + std::to_string(port) : socket) + "|";
        }
        return all + url.primary_name + std::to_string(url.database);
    };
    EXPECT_EQ(parts("redis://host"), "|-|host|6379|0");
    EXPECT_EQ(parts(" REDIS://host:1/\r\n"), "|-|host|1|0");
    EXPECT_EQ(parts("redis://ann:p%2Fw%00@host:7000/3"), "ann|p/w\0|host|7000|3"s);
    EXPECT_EQ(parts("redis://:p@s:s#100%@host"), "|p@s:s#100%|host|6379|0");
    EXPECT_EQ(parts("redis://pass@host"), "|pass|host|6379|0");
    EXPECT_EQ(parts("redis://:@host"), "|-|host|6379|0");
    EXPECT_EQ(parts("redis://host?db=2&username=ann&password=a@b"), "ann|a@b|host|6379|2");
    EXPECT_EQ(parts("redis://[::1]"), "|-|::1|6379|0");
    EXPECT_EQ(parts("redis://:pw@[fe80::1%25eth0]:7000/1"), "|pw|fe80::1%eth0|7000|1");
    EXPECT_EQ(parts("unix:///a b/c%20d@e.sock"), "|-|/a b/c d@e.sock|0");
    EXPECT_EQ(parts("unix:/r.sock"), "|-|/r.sock|0");
    EXPECT_EQ(parts("redis+unix://ann:pw@/r.sock?db=4"), "ann|pw|/r.sock|4");
    EXPECT_EQ(parts("rediss://:pw@a,[::1]:7/2?verify=none"), "|pw|a|6379|::1|7|2");
    EXPECT_EQ(parts("redis+sentinel://ann:pw@a,b:7/main/2"), "ann|pw|a|26379|b|7|main2");
}

TEST(Urls, ThatCannotWorkAreRefusedWithoutShowingThePassword) {
    const std::vector<std::pair<std::string, std::string>> cases{
        {"", "no default server"},
        {"host:6379", "does not start with redis://"},
        {"http://:secret@host", "does not start with redis://"},
        {"redis://:secret@host?ca_file=ca.pem", "does not start with rediss"},
        {"rediss://:secret@host?key_file=key.pem", "no cert_file"},
        {"rediss://:secret@host?verify=maybe", "verify"},
        {"redis+cluster://:secret@host", "Redis Cluster"},
        {"redis+sentinel://:secret@host", "primary's name"},
        {"redis://host,", "no host"},
        {"redis://:secret@", "no host"},
        {"redis://::1", "brackets"},
        {"redis://[::1", "without its ]"},
        {"redis://[::1]1", "port"},
        {"redis://ann:secret", "port"},
        {"redis://ann:secret/x@host", "port"},
        {"redis://:a@secret/x@host", "database"},
        {"redis://:a@secret?x@host", "parameter"},
        {"redis://host:0", "port"},
        {"redis://host:65536", "port"},
        {"redis://host/-1", "database"},
        {"redis://ho\0st"s, "character"},
        {"redis://host?secret", "parameter"},
        {"unix://", "no socket"},
        {"unix:///a%00b", "no socket"},
        {"unix://ann:secret/x@/r.sock", "login"},
        {"unix:///" + std::string(200, 'x'), "longer than"},
    };
    for (const auto& [url, cause] : cases) {
        const Redis::Options options{.url = url};
        EXPECT_THAT(message_of<UsageError>([&] { const Redis redis(options); }),
                    AllOf(HasSubstr(cause), Not(HasSubstr("secret"))))
            << url;
    }
}

TEST_F(Connections, NeedOptionsThatCanWork) {
    const auto url = server.url();
    for (const Redis::Options& options : {Redis::Options{.url = url, .pool_size = 0},
                                          {.url = url, .lock_timeout = -1ms},
                                          {.url = url, .connect_timeout = 0ms},
                                          {.url = url, .command_timeout = 0ms},
                                          {.url = url, .key_prefix = ""},
                                          {.url = url, .max_writes = 0},
                                          {.url = url, .max_bytes = SIZE_MAX},
                                          {.url = url, .replica_timeout = 0ms}}) {
        EXPECT_THROW(Redis{options}, UsageError);
    }
    const auto forever = std::chrono::milliseconds::max();
    Program({.url = url,
             .lock_timeout = forever,
             .connect_timeout = forever,
             .command_timeout = forever})
        .run(add_one);
    EXPECT_EQ(server.get("count"), "1");
}

TEST_F(Connections, OpenOnlyAtTheFirstUse) {
    RedisProxy proxy(server);
    Program lazy({.url = proxy.url()});
    lazy.manager.run([](Transaction&) {});
    lazy.manager.close();
    EXPECT_EQ(proxy.connections(), 0);
}

TEST_F(Connections, FixARelativePathWhenTheResourceIsAdded) {
    const auto before = fs::current_path();
    fs::current_path(server.socket().parent_path());
    Program relative({.url = "unix://redis.sock"});
    fs::current_path(before);
    relative.run(add_one);
    EXPECT_EQ(server.get("count"), "1");
}

TEST_F(Connections, AreNotInheritedByOtherPrograms) {
    const auto inheritable = [] {
        return std::ranges::count_if(
            fs::directory_iterator("/proc/self/fd"), [](const auto& entry) {
                return ::fcntl(std::stoi(entry.path().filename()), F_GETFD) == 0;
            });
    };
    const auto before = inheritable();
    run(add_one);
    EXPECT_EQ(inheritable(), before);
}

TEST_F(Connections, LogInAndSelectTheirDatabaseEachTime) {
    const auto port = free_port();
    RedisServer guarded({"--port", port, "--bind", "127.0.0.1", "--user", "ann", "on", ">p/w", "~*",
                         "&*", "+@all", "-@dangerous"});
    Program ann({.url = "redis://ann:p%2Fw@127.0.0.1:" + port + "/3"});
    ann.run(add_one);
    guarded.restart();
    ann.run(add_one);

    RedisClient client(guarded.socket());
    EXPECT_THAT(client.command({"CLIENT", "LIST"}).text, HasSubstr("user=ann"));
    client.command({"SELECT", "3"});
    EXPECT_EQ(client.command({"GET", "count"}).text, "2");
    EXPECT_THAT(ann.reports(), IsEmpty());
}

TEST_F(Connections, SayWhyTheyFailButNeverShowThePassword) {
    const auto failure = [](const RedisServer& target, const std::string& query) {
        Program refused({.url = target.url() + query});
        auto all = message_of<ResourceError>([&] { refused.run(add_one); });
        EXPECT_THAT(all + testing::PrintToString(refused.reports()), Not(HasSubstr("secret")));
        return all;
    };
    EXPECT_THAT(failure(server, "?db=99"), HasSubstr("select database 99"));
    server.command({"CONFIG", "SET", "requirepass", "right"});
    EXPECT_THAT(failure(server, "?password=secret"), HasSubstr("WRONGPASS"));
    EXPECT_THAT(failure(server, ""), HasSubstr("no password"));
    Program({.url = server.url() + "?password=right"}).run(add_one);
    server.stop();
    EXPECT_THAT(failure(server, "?password=secret"),
                AllOf(HasSubstr("queue"), HasSubstr("cannot connect"), HasSubstr("redis.sock")));
    EXPECT_THAT(failure(RedisServer({"--rename-command", "AUTH", ""}), "?password=secret"),
                HasSubstr("refused the login"));
}

TEST_F(Connections, SurviveARestartInThePoolAndInATransaction) {
    run(add_one);
    server.restart();
    run(add_one);
    run([&](const auto& redis) {
        redis.set("count", std::stoi(redis.get("count").value()) + 1);
        server.restart();
    });
    server.command({"SCRIPT", "FLUSH"});
    run(add_one);
    EXPECT_EQ(server.get("count"), "4");
}

TEST_F(Connections, ToAServerThatIsGoneCommitNothingAndRaiseNoSignal) {
    EXPECT_THROW(run([&](const auto& redis) {
                     redis.incr("count");
                     server.kill();
                 }),
                 ResourceError);
    server.restart();
    EXPECT_EQ(server.get("count"), std::nullopt);

    // This one closes while the commit is still being sent.
    RedisProxy proxy(server);
    Program cut({.url = proxy.url()});
    proxy.once(Action::lose_request, "large");
    EXPECT_THROW(
        cut.run([](const auto& redis) { redis.set("large", std::string(4'000'000, 'x')); }),
        ResourceError);
    EXPECT_EQ(server.get("large"), std::nullopt);
}

TEST_F(Connections, NeverRepeatACommitWhoseReplyIsLost) {
    RedisProxy proxy(server);
    Program unlucky({.url = proxy.url()});
    proxy.once(Action::lose_reply, "INCRBY");
    EXPECT_THROW(unlucky.run({.attempts = 5}, add_one), OutcomeUnknown);
    EXPECT_EQ(server.get("count"), "1");
    proxy.once(Action::lose_reply, "INCRBY");
    EXPECT_THROW(unlucky.run({.propagation = Propagation::never}, add_one), OutcomeUnknown);
    unlucky.run(add_one);
    EXPECT_EQ(server.get("count"), "3");
}

TEST_F(Connections, BoundEveryWaitForASilentServer) {
    server.command({"MSET", "a", "1", "b", "2"});
    Program patient({.url = server.url(), .command_timeout = 1h});
    Program hasty({.url = server.url(), .connect_timeout = 300ms, .command_timeout = 300ms});
    hasty.run([&](const auto& redis) {
        server.freeze();
        EXPECT_THAT(message_of<ResourceError>([&] { redis.get("a"); }),
                    HasSubstr("command_timeout (300 ms)"));
        EXPECT_THAT(message_of<ResourceError>([&] { redis.get("a"); }),
                    HasSubstr("connect_timeout (300 ms)"));
        server.thaw();
        EXPECT_EQ(redis.get("b"), "2") << "the late answer must not pass for this one";
    });

    patient.run([](const auto&) {});
    hasty.run([](const auto&) {});
    server.freeze();
    EXPECT_THROW(patient.run({.timeout = 50ms}, [](const auto& redis) { redis.get("a"); }),
                 Timeout);
    EXPECT_THROW(hasty.run(add_one), OutcomeUnknown);
}

TEST_F(Connections, AreNotDisturbedBySignals) {
    struct sigaction handler{};
    handler.sa_handler = [](int) {};
    struct sigaction before{};
    ::sigaction(SIGALRM, &handler, &before);
    itimerval timer{{0, 500}, {0, 500}};
    ::setitimer(ITIMER_REAL, &timer, nullptr);
    for (int i = 0; i < 300; ++i) {
        EXPECT_NO_THROW(run(add_one));
    }
    timer = {};
    ::setitimer(ITIMER_REAL, &timer, nullptr);
    ::sigaction(SIGALRM, &before, nullptr);
    EXPECT_EQ(server.get("count"), "300");
}

TEST_F(Servers, ThatStillLoadTheirDataAreWaitedFor) {
    // Long enough to be caught at it: 400 keys, with a pause after each and answers in between.
    RedisServer slow({"--key-load-delay", "500", "--loading-process-events-interval-bytes", "1024",
                      "--rdbcompression", "no", "--enable-debug-command", "yes"});
    slow.command({"DEBUG", "POPULATE", "400", "key", "1024"});
    const std::jthread reload([&] { slow.command({"DEBUG", "RELOAD"}); });
    ASSERT_TRUE(eventually(
        [&] { return RedisClient(slow.socket()).command({"PING"}).text.starts_with("LOADING"); }));
    Program({.url = slow.url(), .connect_timeout = 1min}).run(add_one);
    EXPECT_EQ(slow.get("count"), "1");
}

TEST_F(Servers, InClusterModeOrTooOldAreRefused) {
    const RedisServer cluster(
        {"--cluster-enabled", "yes", "--bind", "127.0.0.1", "--cluster-port", free_port()});
    EXPECT_THAT(message_of<ResourceError>([&] { Program({.url = cluster.url()}).run(add_one); }),
                HasSubstr("cluster mode"));
    const RedisServer old({"--rename-command", "HELLO", ""});
    EXPECT_THAT(message_of<ResourceError>([&] { Program({.url = old.url()}).run(add_one); }),
                HasSubstr("older than version 7.0"));
}

TEST_F(Servers, ThatMayEvictAnyKeyAreReportedOnce) {
    server.command({"CONFIG", "SET", "maxmemory-policy", "volatile-lru"});
    run(add_one);
    EXPECT_THAT(program.reports(), IsEmpty());

    server.command({"CONFIG", "SET", "maxmemory-policy", "allkeys-lru"});
    Program warned({.url = server.url()});
    on_threads(4, 10, [&] { warned.run(add_one); });
    EXPECT_THAT(warned.reports(), ElementsAre(HasSubstr("allkeys-lru")));
}

TEST_F(Servers, ThatAreFullRefuseWholeCommitsButLetDataGo) {
    server.command({"RPUSH", "jobs", "a", "b"});
    server.command({"CONFIG", "SET", "maxmemory", "1"});
    EXPECT_EQ(code_of([&] {
                  run([](const auto& redis) {
                      redis.del("jobs");
                      redis.set("k", 1);
                  });
              }),
              "OOM");
    run([](const auto& redis) { EXPECT_EQ(redis.lpop("jobs"), "a"); });
    EXPECT_THAT(server.list("jobs"), ElementsAre("b"));
}

TEST_F(Servers, ThatAreReplicasServeOnlyReads) {
    const auto port = free_port();
    const RedisServer primary({"--port", port, "--bind", "127.0.0.1"});
    run(add_one);
    server.command({"REPLICAOF", "127.0.0.1", port});
    EXPECT_EQ(code_of([&] { run(add_one); }), "READONLY");
    EXPECT_NO_THROW(
        run({.isolation = Isolation::repeatable_read}, [](const auto& redis) { redis.get("k"); }));
}

TEST_F(Servers, ThatForbidOneWriteApplyNone) {
    server.command({"ACL", "SETUSER", "ann", "on", ">pw", "~jtx:*", "~mine:*", "+@all", "-rpush"});
    Program ann({.url = server.url() + "?user=ann&password=pw"});
    for (const Block& forbidden :
         std::vector<Block>{[](const auto& redis) { redis.rpush("mine:list", 1); },
                            [](const auto& redis) { redis.set("theirs", 1); },
                            [](const auto& redis) { redis.publish("news", 1); }}) {
        const Block block = [&](const auto& redis) {
            redis.set("mine:first", 1);
            forbidden(redis);
        };
        EXPECT_EQ(code_of([&] { ann.run(block); }), "NOPERM");
    }
    EXPECT_EQ(server.integer({"DBSIZE"}), 0);
}

}  // namespace
}  // namespace jtx::test
