#pragma once

#include <atomic>
#include <chrono>
#include <filesystem>
#include <functional>
#include <string>
#include <utility>

#include <gmock/gmock.h>

#include <jtx/files.hpp>
#include <jtx/jtx.hpp>
#include <jtx/redis.hpp>
#include <jtx/sqlite.hpp>

#include "support/redis_server.hpp"

namespace jtx::test {

/// One program of the README's kind.
struct Shop {
    Shop(const std::filesystem::path& database, const std::filesystem::path& root,
         const std::string& url, std::size_t pool_size = 8,
         std::chrono::seconds lock_timeout = std::chrono::seconds(5))
        : db(manager.add<Sqlite>("db", {database, pool_size, lock_timeout})),
          docs(manager.add<Files>("docs", {root, lock_timeout})),
          queue(manager.add<Redis>("queue", {url, pool_size, lock_timeout})) {}

    void write_order(Transaction& tx) const {
        const auto sql = tx.use(db);
        sql.execute("CREATE TABLE IF NOT EXISTS orders(id INTEGER PRIMARY KEY, item TEXT)");
        sql.execute("INSERT INTO orders(item) VALUES (?)", "tea");
        const auto id = std::to_string(sql.last_insert_id());
        tx.use(docs).write(id + ".json", "{}");
        tx.use(queue).rpush("to-ship", id);
    }

    Outcome order(Mode mode = {}) {
        auto tx = manager.request(std::move(mode));
        write_order(tx);
        return tx.commit();
    }

    /// Runs `action` once, when that resource has taken that step.
    void when(EventKind kind, const std::string& resource, const std::function<void()>& action) {
        on_event = [=, done = false](const Event& event) mutable {
            if (event.kind == kind && event.resource == resource && !std::exchange(done, true)) {
                action();
            }
        };
    }

    int rows() {
        return manager.run({.read_only = true}, [&](Transaction& tx) {
            const auto sql = tx.use(db);
            return sql.database().tableExists("orders")
                       ? sql.query_value<int>("SELECT count(*) FROM orders")
                       : 0;
        });
    }

    Observer on_event = [](const Event&) {};
    std::atomic<int> reports = 0;
    JtxTransactionManager manager{{.on_error = [this](const Error&) { ++reports; },
                                   .observer = [this](const Event& event) { on_event(event); }}};
    Handle<Sqlite> db;
    Handle<Files> docs;
    Handle<Redis> queue;
};

struct Together : testing::Test {
    [[nodiscard]] Shop open(const std::string& database = "shop.db",
                            const std::string& root = "invoices") const {
        return {folder / database, folder / root, redis.url()};
    }

    void die_when(EventKind kind, const std::string& resource) const {
        ChildProcess child([&] {
            auto dying = open();
            dying.when(kind, resource, crash);
            dying.order();
        });
        ASSERT_EQ(child.wait(), ChildProcess::killed);
    }

    void expect_orders(Shop& program, int count) const {
        EXPECT_EQ(program.rows(), count);
        EXPECT_EQ(exists(folder / "invoices" / (std::to_string(count) + ".json")), count > 0);
        EXPECT_FALSE(exists(folder / "invoices" / (std::to_string(count + 1) + ".json")));
        EXPECT_THAT(redis.list("to-ship"), testing::SizeIs(count));
        EXPECT_EQ(redis.prepared_branches() + redis.held_keys(), 0);
    }

    TempDir folder;
    RedisServer redis;
    Shop shop = open();
};

}  // namespace jtx::test
