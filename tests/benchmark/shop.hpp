#pragma once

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

}  // namespace jtx::bench
