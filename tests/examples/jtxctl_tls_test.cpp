#include <jtx/config.hpp>
#include <jtx/redis.hpp>

#include "program.hpp"
#include "support/certificates.hpp"
#include "support/redis_server.hpp"

namespace jtx::test {
namespace {

TEST(JtxctlOverTls, FindsCertificatesBesideTheConfigurationFile) {
    const TempDir top;
    const auto folder = top / "a&b %41?";
    const Certificates files(folder / "tls");
    files.issue("client", "DNS:shop");
    const auto port = free_port();
    const RedisServer server(files.for_redis(port));
    server.command({"CONFIG", "SET", "tls-auth-clients", "yes"});
    const auto config = folder / "shop.json";
    const auto status = [&](const std::string& parameters) {
        write_file(config,
                   R"({"resources": {"queue": {"type": "redis", "url": "rediss://localhost:)" +
                       port + parameters + R"("}}})");
        return run_program({JTX_JTXCTL, "--config", config, "status"});
    };
    EXPECT_THAT(status(""), exits_with(1, "the system's roots"));
    EXPECT_THAT(status("?ca_file=tls/ca.pem&cert_file=./tls/client.pem&key_file=tls/client%2Ekey"),
                exits_with(0, "Nothing is in doubt"));

    JtxTransactionManager manager;
    configure(manager, config);
    manager.run([&](Transaction& tx) { tx.use(manager.find<Redis>("queue")).incr("visits"); });
    EXPECT_EQ(server.get("visits"), "1");
}

}  // namespace
}  // namespace jtx::test
