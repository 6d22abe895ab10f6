// What 0.2.0 added to Redis.

#include <chrono>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include <jtx/jtx.hpp>
#include <jtx/redis.hpp>

#include "../interface_0_1/check.hpp"

void use_redis(const std::string& url) {
    using namespace std::chrono_literals;

    // Adding a resource reads its url, and opens nothing.
    jtx::JtxTransactionManager unused;
    unused.add<jtx::Redis>("hosts", {.url = "redis://127.0.0.1:1,127.0.0.1:2/3"});
    unused.add<jtx::Redis>("sentinels", {.url = "redis+sentinel://127.0.0.1:1,127.0.0.1:2/main/3"
                                                "?sentinel_user=shop&sentinel_password=word"});

    jtx::JtxTransactionManager manager;
    const auto queue = manager.add<jtx::Redis>(
        "queue", {.url = url, .max_bytes = 10'000, .wait_for_replicas = 0, .replica_timeout = 2s});
    manager.run([&](jtx::Transaction& tx) {
        const auto redis = tx.use(queue);
        redis.set("new:s", "a");
        const std::vector<std::optional<std::string>> values = redis.mget({"new:s", "new:missing"});
        check(values.size() == 2 && values[0] == "a" && !values[1]);
        redis.hset("new:h", {{"a", 1}, {"b", "two"}});
        redis.hset("new:h", std::map<std::string, std::string>{{"c", "three"}});
        redis.zadd("new:z", {{"a", 1}, {"b", 2.5}});
        redis.zadd("new:z", std::vector<jtx::Redis::Access::Scored>{{"c", 3}});
        check(redis.hlen("new:h") == 3 && redis.zcard("new:z") == 3 &&
              redis.zscore("new:z", "b") == 2.5);
        redis.rpush("new:l", {"first", "last"});
        redis.xadd("new:x", {{"order", 42}});
    });

    const jtx::RedisQueue jobs{.stream = "new:x",
                               .group = "shippers",
                               .take_over_after = 1min,
                               .max_deliveries = 3,
                               .failed_stream = "new:failed",
                               .remove_when_done = true};
    manager.run([&](jtx::Transaction& tx) {
        const auto redis = tx.use(queue);
        check(redis.blpop("new:l", 1s) == "first" && redis.brpop("new:l", 1s) == "last");
        const std::optional<jtx::RedisJob> job = redis.take(jobs, 1s);
        check(job && !job->id.empty() && job->fields.at("order") == "42" && job->deliveries == 1);
    });
    manager.run([&](jtx::Transaction& tx) {
        check(!tx.use(queue).take(jobs) && tx.use(queue).xlen("new:x") == 0);
    });
}
