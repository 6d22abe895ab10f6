#include <cstdlib>

#include "redis_test.hpp"
#include "support/certificates.hpp"

namespace jtx::test {
namespace {

class Tls : public testing::Test {
protected:
    static void visit(const std::string& url) {
        Program({.url = url}).run([](const auto& redis) { redis.incr("visits"); });
    }
    static std::string refusal(const std::string& url) {
        return message_of<ResourceError>([&] { visit(url); });
    }

    TempDir folder;
    Certificates files{folder / "ours"};
    std::string port = free_port();
    RedisServer server{files.for_redis(port)};
    std::string bare = "rediss://localhost:" + port;
    std::string trusting = bare + "?ca_file=" + files / "ca.pem";
};

TEST_F(Tls, CarriesValuesOfEverySizeOnManyThreadsAndThroughARestart) {
    Program program({.url = trusting});
    for (const std::size_t size : {0U, 16'383U, 16'384U, 65'537U, 5'000'000U}) {
        const std::string value(size, 'x');
        program.run([&](const auto& redis) { redis.set("value", value); });
        program.run([&](const auto& redis) { EXPECT_TRUE(redis.get("value") == value); });
    }
    server.restart();
    on_threads(4, 25, [&] { program.run([](const auto& redis) { redis.incr("visits"); }); });
    EXPECT_EQ(server.get("visits"), "100");
    EXPECT_THAT(program.reports(), IsEmpty());
}

TEST_F(Tls, SaysWhichCheckFailed) {
    const Certificates other(folder / "theirs");
    const auto by_address = "rediss://127.0.0.1:" + port + "?ca_file=" + files / "ca.pem";
    EXPECT_THAT(refusal(bare), HasSubstr("the system's roots"));
    EXPECT_THAT(refusal(bare + "?ca_file=" + other / "ca.pem"), HasSubstr("certificate chain"));
    EXPECT_THAT(refusal(bare + "?ca_file=" + files / "missing.pem"), HasSubstr("missing.pem"));
    EXPECT_THAT(refusal(by_address), HasSubstr("not for the host name"));
    EXPECT_THAT(refusal(trusting + "&server_name=other.test"), HasSubstr("not for the host name"));
    EXPECT_THAT(refusal("redis://localhost:" + port), HasSubstr("rediss://"));
    EXPECT_EQ(code_of([&] { visit(bare); }), "TLS");
    EXPECT_EQ(server.get("visits"), std::nullopt);

    visit(by_address + "&server_name=localhost");
    visit(bare + "?verify=none");
    files.issue("server", "IP:127.0.0.1");
    server.restart();
    visit(by_address);
    EXPECT_EQ(server.get("visits"), "3");
}

TEST_F(Tls, TrustsTheSystemsRootsWithoutACaFile) {
    ChildProcess child([&] {
        ::setenv("SSL_CERT_FILE", (files / "ca.pem").c_str(), 1);
        visit(bare);
    });
    EXPECT_EQ(child.wait(), 0);
    EXPECT_EQ(server.get("visits"), "1");
}

TEST_F(Tls, ShowsAClientCertificate) {
    files.issue("client", "DNS:shop");
    server.command({"CONFIG", "SET", "tls-auth-clients", "yes"});
    const auto with_certificate = trusting + "&cert_file=" + files / "client.pem";
    EXPECT_THAT(refusal(trusting), HasSubstr("no cert_file"));
    EXPECT_THAT(refusal(with_certificate + "&key_file=" + files / "server.key"),
                HasSubstr("must fit the cert_file"));
    visit(with_certificate + "&key_file=" + files / "client.key");
    EXPECT_EQ(server.get("visits"), "1");
}

// This server shows the certificate for localhost only to a client that asks for that name.
TEST_F(Tls, TellsTheServerWhichHostItWants) {
    files.issue("other", "DNS:other.test");
    const auto front = free_port();
    const ChildProcess chooser(
        {"openssl", "s_server", "-www", "-accept", "127.0.0.1:" + front, "-cert",
         files / "other.pem", "-key", files / "other.key", "-servername", "localhost", "-cert2",
         files / "server.pem", "-key2", files / "server.key"},
        folder / "log");
    std::string message;
    ASSERT_TRUE(eventually([&] {
        Program program({.url = "rediss://localhost:" + front + "?ca_file=" + files / "ca.pem",
                         .connect_timeout = 500ms});
        message = message_of<ResourceError>([&] { program.run([](const auto&) {}); });
        return message.find("cannot connect") == std::string::npos &&
               message.find("handshake") == std::string::npos;
    }));
    EXPECT_THAT(message, HasSubstr("did not answer"));
}

TEST_F(Tls, KeepsToItsTimeLimitsInTheHandshake) {
    server.freeze();
    Program patient({.url = trusting, .connect_timeout = 1h});
    EXPECT_THROW(patient.run({.timeout = 100ms}, [](const auto&) {}), Timeout);
    Program hasty({.url = trusting, .connect_timeout = 200ms});
    EXPECT_THAT(hasty.manager.recover().in_doubt.at(0).reason,
                AllOf(HasSubstr("TLS handshake"), HasSubstr("connect_timeout")));
}

TEST_F(Tls, RaisesNoSignalWhenTheServerClosesInTheMiddleOfACommit) {
    server.command({"CONFIG", "SET", "proto-max-bulk-len", "1mb"});
    Program program({.url = trusting});
    EXPECT_THROW(
        program.run([](const auto& redis) { redis.set("large", std::string(8'000'000, 'x')); }),
        ResourceError);
    program.run([](const auto& redis) { EXPECT_FALSE(redis.exists("large")); });
}

TEST_F(Tls, ReachesSentinelsTooAndFindsThemAgainInAProgramThatIsMostlyIdle) {
    const auto watcher_port = free_port();
    auto arguments = files.for_redis(watcher_port);
    arguments.insert(arguments.end(), {"--tls-replication", "yes", "--sentinel"});
    const auto watching = [](const std::string& primary) {
        return "sentinel monitor main 127.0.0.1 " + primary + " 1\n";
    };
    std::optional<RedisServer> watcher(std::in_place, arguments, watching(port));
    Program program({.url = "rediss+sentinel://127.0.0.1:" + watcher_port +
                            "/main?server_name=localhost&ca_file=" + files / "ca.pem"});
    const Block count = [](const auto& redis) { redis.incr("visits"); };
    program.run(count);
    watcher.reset();
    std::this_thread::sleep_for(10ms);
    program.run(count);
    EXPECT_EQ(server.get("visits"), "2");

    const auto next_port = free_port();
    const RedisServer next(files.for_redis(next_port));
    watcher.emplace(arguments, watching(next_port));
    EXPECT_TRUE(eventually([&] {
        std::this_thread::sleep_for(3100ms);
        program.run(count);
        return next.get("visits").has_value();
    }));
}

}  // namespace
}  // namespace jtx::test
