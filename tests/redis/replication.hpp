#pragma once

// Servers that replicate each other, over ports of the loopback address.

#include "shop.hpp"

namespace jtx::test {

struct Node {
    [[nodiscard]] std::string address() const { return "127.0.0.1:" + port; }
    [[nodiscard]] bool says(const std::string& text) const {
        return server.text({"INFO", "replication"}).value().find(text) != std::string::npos;
    }

    std::string port = free_port();
    RedisServer server{{"--port", port, "--bind", "127.0.0.1", "--repl-diskless-sync-delay", "0"}};
};

class Replicated : public testing::Test {
protected:
    void SetUp() override {
        second.server.command({"REPLICAOF", "127.0.0.1", first.port});
        catch_up();
    }

    /// Waits until the second server has all that the first has.
    void catch_up() const {
        ASSERT_TRUE(eventually([&] { return second.says("master_link_status:up"); }));
        const auto mark = std::to_string(first.server.integer({"INCR", "mark"}));
        ASSERT_TRUE(eventually([&] { return second.server.get("mark") == mark; }));
    }
    void promote_second() const { second.server.command({"REPLICAOF", "NO", "ONE"}); }
    [[nodiscard]] std::string both() const {
        return "redis://" + first.address() + "," + second.address();
    }
    Shop open(Redis::Options options) { return {folder / "shop.db", std::move(options)}; }

    TempDir folder;
    Node first;
    Node second;
};

}  // namespace jtx::test
