// Ten times the work against the work, and a commit beside much data against one beside little.

#include <map>
#include <thread>

#include "heap.hpp"
#include "shop.hpp"
#include "support/latch.hpp"

namespace jtx::bench {
namespace {

using benchmark::State;

/// Does its setting up, and passes the part that counts to `measured`.
using Measured = std::function<void(const std::function<void()>&)>;
using Workload = std::function<void(int size, const Measured& measured)>;

void scale(State& state, const std::string& what, int small, const Workload& workload) {
    std::map<int, double> peak_kib;
    const auto milliseconds = [&](int size) {
        double time = 0;
        workload(size, [&](const auto& work) {
            const auto use = heap_use([&] { time = time_each(1, work) / 1000; });
            peak_kib[size] = static_cast<double>(use.peak_bytes) / 1024;
        });
        return time;
    };
    const int large = small * 10;
    const auto name = std::to_string(large) + ' ' + what + " against " + std::to_string(small);
    report(state, alternate(
                      state, {.name = name, .unit = "ms"}, [&] { return milliseconds(large); },
                      [&] { return milliseconds(small); }));
    report(state, {.name = "Peak heap for those " + what,
                   .unit = "KiB",
                   .value = peak_kib[large],
                   .baseline = peak_kib[small]});
}

void many_redis_writes(State& state) {
    const DefaultRedis server;
    JtxTransactionManager manager;
    const auto queue = manager.add<Redis>("queue", {.url = server.url()});
    scale(state, "Redis writes", 10'000, [&](int size, const Measured& measured) {
        server.command({"FLUSHALL"});
        measured([&] {
            manager.run([&](Transaction& tx) {
                const auto redis = tx.use(queue);
                for (int key = 0; key < size; ++key) {
                    redis.set("key:" + std::to_string(key), "lamp");
                }
            });
        });
        verify(server.integer({"DBSIZE"}) >= size, "all keys");
    });
}

// Nothing is deleted between rounds: ext4 is slow to find inodes among ones that were just freed.
void files(State& state) {
    const test::TempDir dir;
    int roots = 0;
    scale(state, "files", 1000, [&](int size, const Measured& measured) {
        const auto root = dir / std::to_string(++roots);
        JtxTransactionManager manager;
        const auto docs = manager.add<Files>("docs", {.root = root});
        manager.run([&](Transaction& tx) { tx.use(docs).write("first", invoice); });
        measured([&] {
            manager.run([&](Transaction& tx) {
                for (int file = 0; file < size; ++file) {
                    tx.use(docs).write(std::to_string(file), invoice);
                }
            });
        });
        verify(test::read_file(root / std::to_string(size - 1)) == invoice, "the last file");
    });
}

// Each savepoint holds a row and a Redis write, and every other one is rolled back.
void savepoints(State& state) {
    const test::TempDir dir;
    const DefaultRedis server;
    JtxTransactionManager manager;
    const auto db = manager.add<Sqlite>("db", {.path = create_orders(dir / "jtx.db")});
    const auto queue = manager.add<Redis>("queue", {.url = server.url()});
    scale(state, "savepoints", 2000, [&](int size, const Measured& measured) {
        server.command({"DEL", "jobs"});
        measured([&] {
            auto outer = manager.request();
            for (int count = 0; count < size; ++count) {
                auto inner = manager.request({.propagation = Propagation::nested});
                inner.use(db).execute(insert_order, "lamp");
                inner.use(queue).rpush("jobs", "lamp");
                if (count % 2 == 0) {
                    inner.commit();
                }
            }
            outer.commit();
        });
        verify(server.integer({"LLEN", "jobs"}) == size / 2, "half of the jobs");
    });
}

// Each savepoint changes one key and reads it, and is rolled back.
void savepoints_with_reads(State& state) {
    const DefaultRedis server;
    JtxTransactionManager manager;
    const auto queue = manager.add<Redis>("queue", {.url = server.url()});
    scale(state, "rollbacks that read a key", 2000, [&](int size, const Measured& measured) {
        measured([&] {
            auto outer = manager.request();
            for (int count = 1; count <= size; ++count) {
                outer.use(queue).incr("count");
                auto inner = manager.request({.propagation = Propagation::nested});
                inner.use(queue).incr("count");
                verify(inner.use(queue).get("count") == std::to_string(count + 1), "the count");
            }
        });
    });
}

void hooks(State& state) {
    JtxTransactionManager manager;
    scale(state, "hooks", 1000, [&](int size, const Measured& measured) {
        int calls = 0;
        measured([&] {
            manager.run([&](Transaction& tx) {
                for (int count = 0; count < size; count += 2) {
                    tx.before_commit([&] { ++calls; });
                    tx.after_commit([&] { ++calls; });
                }
            });
        });
        verify(calls == size, "a call of each hook");
    });
}

// Each thread of a child stops right after its decision, and the last one kills the process.
void leave_prepared_branches(const std::filesystem::path& path, const std::string& url, int count) {
    test::ChildProcess child([&] {
        test::Latch all_decided(count);
        const auto stop_after_decision = [&](const Event& event) {
            if (event.kind == EventKind::commit && event.resource == "db") {
                all_decided.arrive_and_wait();
                test::crash();
            }
        };
        JtxTransactionManager manager({.observer = stop_after_decision});
        const auto db = manager.add<Sqlite>("db", {.path = path});
        const auto queue =
            manager.add<Redis>("queue", {.url = url, .pool_size = static_cast<std::size_t>(count)});
        // A first use recovers, which must not happen once there are branches.
        manager.run({.read_only = true}, [&](Transaction& tx) { tx.use(db); });
        manager.run({.read_only = true}, [&](Transaction& tx) { tx.use(queue); });
        std::vector<std::jthread> threads;
        threads.reserve(static_cast<std::size_t>(count));
        for (int job = 0; job < count; ++job) {
            threads.emplace_back([&, job] {
                manager.run([&](Transaction& tx) {
                    tx.use(db).execute(insert_order, "lamp");
                    tx.use(queue).set("job:" + std::to_string(job), "lamp");
                });
            });
        }
    });
    verify(child.wait() == test::ChildProcess::killed, "the writer to die");
}

void recovery(State& state) {
    const DefaultRedis server;
    scale(state, "branches to recover", 50, [&](int size, const Measured& measured) {
        const test::TempDir dir;
        leave_prepared_branches(create_orders(dir / "jtx.db"), server.url(), size);
        JtxTransactionManager manager;
        manager.add<Sqlite>("db", {.path = dir / "jtx.db"});
        manager.add<Redis>("queue", {.url = server.url()});
        measured([&] { verify(std::ssize(manager.recover().committed) == size, "all branches"); });
    });
}

void growing_root(State& state) {
    const test::TempDir dir;
    for (int file = 0; file < 20'000; ++file) {
        test::write_file(dir / "large" / std::to_string(file), "");
    }
    JtxTransactionManager manager;
    const auto writer = [&](const std::string& name) {
        return [&manager, docs = manager.add<Files>(name, {.root = dir / name})] {
            manager.run([&](Transaction& tx) { tx.use(docs).write("invoice", invoice); });
        };
    };
    compare(state, "A file beside 20,000 against beside none", 100, writer("large"),
            writer("small"));
}

void growing_database(State& state) {
    const test::TempDir dir;
    JtxTransactionManager manager;
    const auto writer = [&](const std::string& name, int rows) {
        return
            [&manager, db = manager.add<Sqlite>(name, {.path = create_orders(dir / name, rows)})] {
                insert(manager, db);
            };
    };
    compare(state, "A row beside 1,000,000 against beside none", 500, writer("large", 1'000'000),
            writer("small", 0));
}

[[maybe_unused]] const bool scaling_added =
    add("scaling/redis", 6, many_redis_writes) && add("scaling/files", 3, files) &&
    add("scaling/savepoints", 10, savepoints) &&
    add("scaling/savepoint_reads", 6, savepoints_with_reads) && add("scaling/hooks", 100, hooks) &&
    add("scaling/recovery", 4, recovery) && add("scaling/root", 16, growing_root) &&
    add("scaling/database", 12, growing_database);

}  // namespace
}  // namespace jtx::bench
