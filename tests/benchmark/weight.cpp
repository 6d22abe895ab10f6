// What jtx costs a program apart from its commits.

#include "heap.hpp"
#include "shop.hpp"

namespace jtx::bench {
namespace {

using benchmark::State;

void run_program(const std::vector<std::string>& command) {
    verify(test::ChildProcess(command).wait() == 0, command.front() + " to succeed");
}

// Inside a transaction the request joins it; otherwise it opens one.
void empty_request(State& state, JtxTransactionManager& manager, const std::string& name) {
    constexpr int calls = 20'000;
    const DefaultRedis server;
    RedisByHand redis(server.socket());
    const auto request = [&] { manager.run([](Transaction& /*tx*/) {}); };
    report(state, alternate(
                      state, {.name = name + ", against a Redis PING", .unit = "us"},
                      [&] { return time_each(calls, request); },
                      [&] { return time_each(500, [&] { redis.command({"PING"}); }); }));
    const auto use = heap_use([&] { time_each(calls, request); });
    report(state, {.name = name + ": allocations",
                   .unit = "",
                   .value = static_cast<double>(use.allocations) / calls});
}

void empty_transaction(State& state) {
    JtxTransactionManager manager;
    empty_request(state, manager, "An empty transaction");
}

void joined_request(State& state) {
    JtxTransactionManager manager;
    const auto outer = manager.request();
    empty_request(state, manager, "A joined request");
}

// Each changes a row and has a hook. Every thousandth also writes to Redis, and so takes a
// decision.
void million_transactions(State& state) {
    const test::TempDir dir;
    const DefaultRedis server;
    JtxTransactionManager manager;
    const auto db = manager.add<Sqlite>(
        "db", {.path = create_orders(dir / "jtx.db", 1), .synchronous = Sqlite::Synchronous::off});
    const auto queue = manager.add<Redis>("queue", {.url = server.url()});
    int committed = 0;
    const auto transaction = [&] {
        manager.run([&](Transaction& tx) {
            tx.use(db).execute("UPDATE orders SET item = ? WHERE id = 1", committed);
            if (committed % 1000 == 0) {
                tx.use(queue).incr("count");
            }
            tx.after_commit([&] { ++committed; });
        });
    };
    while (state.KeepRunning()) {
        time_each(100'000, transaction);
        const double early = resident_kib();
        time_each(900'000, transaction);
        report(state, {"Memory after 1,000,000 transactions against 100,000", "KiB", resident_kib(),
                       early});
    }
    verify(server.get("count") == "1000", "every thousandth increment");
}

void new_process(State& state) {
    const test::TempDir dir;
    const auto path = create_orders(dir / "shop.db").string();
    compare(
        state, "A new process that inserts one row", 10,
        [&] { run_program({JTX_INSERT_ONCE, path}); },
        [&] { run_program({JTX_INSERT_ONCE_BY_HAND, path}); });
}

void compile_time(State& state) {
    const test::TempDir dir;
    const auto seconds_for = [&](const std::string& header) {
        const auto source = (dir / "main.cpp").string();
        test::write_file(source, "#include <" + header + ">\nint main() {}\n");
        const auto compile = [&] {
            run_program({JTX_COMPILER, "-std=c++20", "-O2", "-I", JTX_INCLUDE_DIR, "-c", source,
                         "-o", source + ".o"});
        };
        return time_each(1, compile) / 1e6;
    };
    report(
        state,
        alternate(
            state, {.name = "Compiling `<jtx/jtx.hpp>` against `<filesystem>`", .unit = "s"},
            [&] { return seconds_for("jtx/jtx.hpp"); }, [&] { return seconds_for("filesystem"); }));
}

void quickstart_size(State& state) {
    const test::TempDir dir;
    const auto stripped = dir / "quickstart";
    while (state.KeepRunning()) {
        run_program({JTX_STRIP, "-o", stripped.string(), JTX_QUICKSTART});
    }
    report(state, {"The quickstart, stripped", "KiB",
                   static_cast<double>(std::filesystem::file_size(stripped)) / 1024});
}

[[maybe_unused]] const bool weight_added =
    add("weight/empty", 40, empty_transaction) && add("weight/joined", 40, joined_request) &&
    add("weight/million", 1, million_transactions) && add("weight/process", 16, new_process) &&
    add("weight/compile", 3, compile_time) && add("weight/size", 1, quickstart_size);

}  // namespace
}  // namespace jtx::bench
