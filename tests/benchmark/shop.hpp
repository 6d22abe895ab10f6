#pragma once

#include <atomic>
#include <string>

#include <jtx/files.hpp>
#include <jtx/jtx.hpp>
#include <jtx/redis.hpp>
#include <jtx/sqlite.hpp>

#include "by_hand.hpp"
#include "harness.hpp"
#include "support/redis_server.hpp"
#include "support/temp_dir.hpp"

// What the benchmarks have in common.

namespace jtx::bench {

inline const std::string invoice(1024, 'x');

/// A server as Redis is shipped: without an append-only file.
struct DefaultRedis : test::RedisServer {
    DefaultRedis() : RedisServer({"--appendonly", "no"}) {}
};

inline void insert(JtxTransactionManager& manager, Handle<Sqlite> db) {
    manager.run([&](Transaction& tx) { tx.use(db).execute(insert_order, "lamp"); });
}

/// What one transaction writes: a row in SQLite, a new file of 1 KiB, and a job in Redis, which is
/// an INCR and an RPUSH.
struct Order {
    bool row = false;
    bool file = false;
    bool job = false;
};

/// A manager with a database, a root and a queue. Threads may share it.
struct Shop {
    Shop(const test::TempDir& dir, const test::RedisServer& server, Sqlite::Options sqlite = {},
         std::size_t redis_pool_size = Redis::Options{}.pool_size)
        : db_path(create_orders(dir / "jtx.db")), root(dir / "jtx"), log(db_path) {
        sqlite.path = db_path;
        db = manager.add<Sqlite>("db", sqlite);
        docs = manager.add<Files>("docs", {.root = root});
        queue = manager.add<Redis>("queue", {.url = server.url(), .pool_size = redis_pool_size});
    }

    void write(Transaction& tx, Order order) {
        const auto name = std::to_string(++orders);
        if (order.row) {
            tx.use(db).execute(insert_order, "lamp");
        }
        if (order.file) {
            tx.use(docs).write(name, invoice);
        }
        if (order.job) {
            const auto redis = tx.use(queue);
            redis.incr("count");
            redis.rpush("jobs", name);
        }
    }
    void commit(Order order) {
        manager.run([&](Transaction& tx) { write(tx, order); });
    }

    const std::filesystem::path db_path;
    const std::filesystem::path root;
    const GrownLog log;
    std::atomic<int> orders = 0;
    JtxTransactionManager manager;
    Handle<Sqlite> db;
    Handle<Files> docs;
    Handle<Redis> queue;
};

}  // namespace jtx::bench
