// How fast threads go on when they get in each other's way, or a server hangs. Each rate stands
// beside the rate without that trouble.

#include <future>
#include <thread>

#include <jtx/postgres.hpp>

#include "shop.hpp"
#include "support/postgres_server.hpp"
#include "threads.hpp"

namespace jtx::bench {
namespace {

using namespace std::chrono_literals;
using benchmark::State;

void report_load(State& state, const std::string& name, const Load& load, const Load& baseline) {
    report_row(state, name,
               {{"Commits a second", load.per_second},
                {"Against", baseline.per_second},
                {"Ratio", load.per_second / baseline.per_second},
                {"99th percentile", load.percentile_99, "us"},
                {"Errors", load.failures}});
}

/// As run_threads, and an error from jtx counts as a failed call.
Load run_commits(std::size_t threads, std::chrono::milliseconds time,
                 const std::function<void(std::size_t)>& commit) {
    return run_threads(threads, time, [&](std::size_t thread) {
        try {
            commit(thread);
            return Call::done;
        } catch (const Error&) {
            return Call::failed;
        }
    });
}

std::future<Load> order_in_background(Shop& shop, Order order, std::size_t threads,
                                      std::chrono::milliseconds time) {
    return std::async(std::launch::async, [&shop, order, threads, time] {
        return run_commits(threads, time, [&](std::size_t /*thread*/) { shop.commit(order); });
    });
}

// A trigger makes each COMMIT take 60 ms, as on a distant or busy server.
void shared_list(State& state) {
    const DefaultRedis server;
    const test::PostgresServer postgres;
    postgres.query(
        "CREATE TABLE orders(item text);"
        "CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql"
        "  AS $$ BEGIN PERFORM pg_sleep(0.06); RETURN NULL; END $$;"
        "CREATE CONSTRAINT TRIGGER linger AFTER INSERT ON orders INITIALLY DEFERRED"
        "  FOR EACH ROW EXECUTE FUNCTION linger()");
    JtxTransactionManager manager;
    const auto pg = manager.add<Postgres>("pg", {.url = postgres.url()});
    const auto queue = manager.add<Redis>("queue", {.url = server.url()});
    const auto push_to = [&](std::size_t lists) {
        return run_commits(8, 3s, [&](std::size_t thread) {
            manager.run([&](Transaction& tx) {
                tx.use(pg).execute("INSERT INTO orders VALUES ($1)", "lamp");
                tx.use(queue).rpush("jobs" + std::to_string(thread % lists), "lamp");
            });
        });
    };
    const auto separate = push_to(8);
    report_load(state, "One list for all", push_to(1), separate);
}

/// A worker in a program of its own takes the jobs that four threads add. It fails at a job whose
/// file it cannot open by its path.
void worker(State& state, const std::string& name, Order order) {
    const test::TempDir dir;
    const DefaultRedis server;
    Shop shop(dir, server);
    shop.commit({.row = true});
    JtxTransactionManager manager;
    const auto queue = manager.add<Redis>("queue", {.url = server.url()});
    if (order.file) {
        // With the database at hand, the worker could finish a job's branch ahead of its file.
        manager.add<Sqlite>("db", {.path = shop.db_path});
    }
    auto producers = order_in_background(shop, order, 4, 3s);
    const auto taken = run_threads(1, 3s, [&](std::size_t /*thread*/) {
        try {
            const auto job = manager.run(
                {.attempts = 10}, [&](Transaction& tx) { return tx.use(queue).lpop("jobs"); });
            if (job) {
                return !order.file || exists(shop.root / *job) ? Call::done : Call::failed;
            }
        } catch (const Error&) {
            return Call::failed;
        }
        std::this_thread::sleep_for(1ms);
        return Call::idle;
    });
    report_load(state, name, taken, producers.get());
}

// Each job waits for 10 ms, as for a web service, and then writes a row and a file.
void four_workers(State& state) {
    const test::TempDir dir;
    const DefaultRedis server;
    Shop shop(dir, server);
    const RedisQueue queue{.stream = "work"};
    shop.manager.run([&](Transaction& tx) {
        for (int job = 0; job < 2000; ++job) {
            tx.use(shop.queue).xadd(queue.stream, {{"job", job}});
        }
    });
    const auto work_with = [&](std::size_t workers) {
        return run_commits(workers, 3s, [&](std::size_t /*thread*/) {
            shop.manager.run([&](Transaction& tx) {
                verify(tx.use(shop.queue).take(queue).has_value(), "a job for each worker");
                std::this_thread::sleep_for(10ms);
                shop.write(tx, {.row = true, .file = true});
            });
        });
    };
    const auto one = work_with(1);
    report_load(state, "Four workers", work_with(4), one);
}

void hung_redis(State& state) {
    const test::TempDir dir;
    DefaultRedis server;
    Shop shop(dir, server);
    shop.manager.set_options({.on_error = [](const Error& /*expected*/) {}});
    auto neighbours = order_in_background(shop, {.row = true, .job = true}, 2, 14s);
    const auto before = order_in_background(shop, {.row = true}, 1, 2s).get();
    server.freeze();
    auto during = order_in_background(shop, {.row = true}, 1, 12s);
    std::this_thread::sleep_for(12s);
    server.thaw();
    report_load(state, "Beside a Redis that hangs", during.get(), before);
    neighbours.get();
}

// With one connection to Redis, a thread that holds it and a thread that holds SQLite's lock can
// each need what the other has.
void opposite_orders(State& state) {
    const test::TempDir dir;
    const DefaultRedis server;
    Shop shop(dir, server, {}, 1);
    const auto with_redis_first = [&](std::size_t threads) {
        return run_commits(8, 2s, [&](std::size_t thread) {
            shop.manager.run({.attempts = 5}, [&](Transaction& tx) {
                if (thread < threads) {
                    tx.use(shop.queue);
                }
                shop.write(tx, {.row = true, .job = true});
            });
        });
    };
    const auto same = with_redis_first(0);
    report_load(state, "Opposite orders", with_redis_first(4), same);
}

bool add_load(const std::string& name, const std::function<void(State&)>& body) {
    return add("load/" + name, 1, [body](State& state) {
        while (state.KeepRunning()) {
            body(state);
        }
    });
}

[[maybe_unused]] const bool load_added =
    add_load("shared_list", shared_list) &&
    add_load("worker",
             [](State& state) { worker(state, "A worker", {.row = true, .job = true}); }) &&
    add_load("worker_with_files",
             [](State& state) {
                 worker(state, "A worker that opens files",
                        {.row = true, .file = true, .job = true});
             }) &&
    add_load("four_workers", four_workers) && add_load("hung_redis", hung_redis) &&
    add_load("opposite_orders", opposite_orders);

}  // namespace
}  // namespace jtx::bench
