#include <atomic>
#include <chrono>
#include <csignal>
#include <cstdlib>
#include <filesystem>
#include <mutex>
#include <optional>
#include <set>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include <SQLiteCpp/SQLiteCpp.h>
#include <httplib.h>
#include <nlohmann/json.hpp>

#include "program.hpp"
#include "support/redis_server.hpp"

namespace jtx::test {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;
using nlohmann::json;
using testing::HasSubstr;

/// The status is 0 if there was no answer.
struct Answer {
    int status = 0;
    json body{};
};

Answer answer_of(const httplib::Result& result) {
    return result ? Answer{result->status, json::parse(result->body)} : Answer{};
}

/// The parameter says whether the shop has a Redis.
class ShopServer : public testing::TestWithParam<bool> {
protected:
    ShopServer() {
        std::signal(SIGPIPE, SIG_IGN);
        // httplib's library is not instrumented, so ThreadSanitizer misses the guard of a static
        // table in it, and takes the server's look-ups in that table for races.
        const char* options = std::getenv("TSAN_OPTIONS");
        ::setenv("TSAN_OPTIONS",
                 (std::string(options != nullptr ? options : "") + " intercept_memcmp=0").c_str(),
                 1);
        if (GetParam()) {
            redis.emplace();
        }
    }

    void SetUp() override { start(); }

    [[nodiscard]] std::vector<std::string> command() const {
        std::vector<std::string> words{JTX_SHOP_SERVER, "--data", data, "--port",
                                       std::to_string(port)};
        if (redis) {
            words.insert(words.end(), {"--redis", redis->url()});
        }
        return words;
    }

    /// Kills the server if it runs. The new one takes a free port; clients follow it.
    void start() {
        port = 0;
        server.reset();
        fs::remove(folder / "log");
        server.emplace(command(), folder / "log");
        const std::string greeting = "listening on http://127.0.0.1:";
        ASSERT_TRUE(eventually([&] { return log().find(greeting) != std::string::npos; })) << log();
        port = std::stoi(log().substr(log().find(greeting) + greeting.size()));
    }

    [[nodiscard]] std::string log() const { return read_file(folder / "log").value_or(""); }

    [[nodiscard]] httplib::Client client() const {
        httplib::Client client("127.0.0.1", port);
        client.set_read_timeout(60);
        client.set_tcp_nodelay(true);
        return client;
    }
    Answer post(const std::string& path, const std::string& body) const {
        return port == 0 ? Answer{} : answer_of(client().Post(path, body, "application/json"));
    }
    Answer post(const std::string& path, const std::string& item, int quantity) const {
        return post(path, json{{"item", item}, {"quantity", quantity}}.dump());
    }
    [[nodiscard]] Answer get(const std::string& path) const {
        return answer_of(client().Get(path));
    }

    /// Reads the database without jtx.
    [[nodiscard]] int count(const std::string& sql) const {
        SQLite::Database db(data / "shop.db", SQLite::OPEN_READWRITE, 60000);
        return db.execAndGet(sql).getInt();
    }

    TempDir folder;
    fs::path data = folder / "shop data";
    std::optional<RedisServer> redis;
    std::optional<ChildProcess> server;
    std::atomic<int> port = 0;
};

TEST_P(ShopServer, TakesAnOrderAndShipsIt) {
    const std::string item = "lamp'; DROP TABLE stock; -- é";
    EXPECT_EQ(post("/stock", item, 2).status, 200);
    EXPECT_EQ(post("/stock", item, 3).body["quantity"], 5);
    const auto order = post("/orders", item, 4);
    EXPECT_EQ(order.status, 201);
    EXPECT_EQ(order.body, (json{{"id", 1}}));
    EXPECT_EQ(get("/orders/1/invoice").body, (json{{"id", 1}, {"item", item}, {"quantity", 4}}));
    EXPECT_TRUE(eventually([&] { return get("/orders/1").body["shipped"] == true; }));

    auto refused = post("/orders", item, 2);
    EXPECT_EQ(refused.status, 409);
    EXPECT_THAT(refused.body["error"], HasSubstr("too little stock"));
    EXPECT_EQ(get("/stock").body, (json{{item, 1}}));
    for (const char* path :
         {"/orders/2", "/orders/2/invoice", "/orders/99999999999999999999", "/"}) {
        EXPECT_EQ(get(path).status, 404) << path;
    }

    if (redis) {
        redis->kill();
        EXPECT_EQ(post("/orders", item, 1).status, 503);
        redis->restart();
        EXPECT_EQ(post("/orders", item, 1).status, 201);
    }
    EXPECT_THAT(run_program(command()), exits_with(1, "cannot listen"));
    server->signal(SIGTERM);
    EXPECT_EQ(server->wait(), 0) << log();
}

TEST_P(ShopServer, RefusesBadRequestsWithTheCause) {
    for (const auto& [body, cause] : std::vector<std::pair<std::string, std::string>>{
             {"", "not JSON"},
             {"{\"item\": \"\xFF\"}", "not JSON"},
             {std::string(10000, '['), "not JSON"},
             {R"({"item": "a", "quantity": 1e999})", "not JSON"},
             {"[]", "object"},
             {R"({"quantity": 1})", "item"},
             {R"({"item": "", "quantity": 1})", "item"},
             {R"({"item": "a"})", "quantity"},
             {R"({"item": "a", "quantity": "1"})", "quantity"},
             {R"({"item": "a", "quantity": 0})", "quantity"},
             {R"({"item": "a", "quantity": -1})", "quantity"},
             {R"({"item": "a", "quantity": 1.5})", "quantity"},
             {R"({"item": "a", "quantity": 18446744073709551615})", "quantity"}}) {
        auto answer = post("/stock", body);
        EXPECT_EQ(answer.status, 400) << body;
        EXPECT_THAT(answer.body["error"], HasSubstr(cause));
    }
    const std::string large(1 << 20, ' ');
    EXPECT_EQ(post("/orders", large).status, 413);
    const auto in_chunks = [&](std::size_t /*offset*/, httplib::DataSink& sink) {
        sink.write(large.data(), large.size());
        sink.done();
        return true;
    };
    EXPECT_EQ(answer_of(client().Post("/orders", in_chunks, "application/json")).status, 413);
    const httplib::MultipartFormDataItems form{{"item", "a", "", ""}};
    EXPECT_EQ(answer_of(client().Post("/orders", form)).status, 415);
    EXPECT_EQ(get("/stock").body, json::object());
}

TEST_P(ShopServer, NeitherOversellsNorLosesAnOrderThroughKills) {
    constexpr int stock = 400;
    ASSERT_EQ(post("/stock", "lamp", stock).status, 200);
    std::mutex mutex;
    std::set<int> acknowledged;
    const auto buy_until_sold_out = [&](const std::stop_token& stop) {
        for (Answer answer; answer.status != 409 && !stop.stop_requested();) {
            answer = post("/orders", "lamp", 1);
            if (answer.status == 201) {
                const std::lock_guard lock(mutex);
                EXPECT_TRUE(acknowledged.insert(answer.body["id"].get<int>()).second);
            } else {
                EXPECT_THAT(answer.status, testing::AnyOf(0, 409)) << answer.body << log();
                std::this_thread::sleep_for(20ms);
            }
        }
    };
    std::vector<std::jthread> clients(32);
    for (auto& buyer : clients) {
        buyer = std::jthread(buy_until_sold_out);
    }
    for (std::size_t kills = 1; kills <= 6; ++kills) {
        ASSERT_TRUE(eventually([&] {
            const std::lock_guard lock(mutex);
            return acknowledged.size() >= kills * 40;
        }));
        start();
    }
    for (auto& buyer : clients) {
        buyer.join();
    }
    EXPECT_TRUE(eventually([&] { return count("SELECT min(shipments) FROM orders") > 0; }));
    server->signal(SIGTERM);
    EXPECT_EQ(server->wait(), 0) << log();

    EXPECT_EQ(count("SELECT quantity FROM stock"), 0);
    EXPECT_EQ(count("SELECT count(*) FROM orders"), stock);
    EXPECT_EQ(count("SELECT count(*) FROM orders WHERE shipments = 1 AND id <= 400"), stock);
    EXPECT_LE(*acknowledged.rbegin(), stock);
    EXPECT_EQ(count("SELECT count(*) FROM jobs"), 0);
    for (int id = 1; id <= stock + 1; ++id) {
        const auto invoice = read_file(data / "invoices" / (std::to_string(id) + ".json"));
        EXPECT_EQ(invoice && json::parse(*invoice)["id"] == id, id <= stock) << id;
    }
    if (redis) {
        EXPECT_EQ(redis->integer({"LLEN", "to-ship"}), 0);
        EXPECT_EQ(redis->prepared_branches(), 0);
    }
}

INSTANTIATE_TEST_SUITE_P(, ShopServer, testing::Bool(), [](const auto& variant) {
    return variant.param ? "WithRedis" : "WithoutRedis";
});

}  // namespace
}  // namespace jtx::test
