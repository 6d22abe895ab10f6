// Threads that insert into one SQLite file as fast as they can: how fairly they share it.

#include <deque>

#include <sqlite3.h>

#include "shop.hpp"
#include "threads.hpp"

namespace jtx::bench {
namespace {

void threads_on_one_file(benchmark::State& state) {
    constexpr std::size_t many = 8;
    constexpr std::chrono::milliseconds round{500};
    const test::TempDir dir;
    JtxTransactionManager manager;
    const auto db = manager.add<Sqlite>("db", {.path = create_orders(dir / "jtx.db")});
    const auto with_jtx = [&](std::size_t /*thread*/) {
        insert(manager, db);
        return Call::done;
    };
    std::deque<SqliteByHand> connections;
    create_orders(dir / "hand.db");
    while (connections.size() < many) {
        connections.emplace_back(dir / "hand.db");
    }
    const auto with_busy_timeout = [&](std::size_t thread) {
        try {
            connections[thread].insert("lamp");
            return Call::done;
        } catch (const SQLite::Exception& error) {
            verify(error.getErrorCode() == SQLITE_BUSY, "no error but a busy database");
            return Call::failed;
        }
    };

    std::vector<Load> ours;
    std::vector<Load> plain;
    while (state.KeepRunning()) {
        ours.push_back(run_threads(many, round, with_jtx));
        plain.push_back(run_threads(many, round, with_busy_timeout));
    }
    for (const auto& [name, loads] : {std::pair("jtx", ours), std::pair("`busy_timeout`", plain)}) {
        report_row(state, name,
                   {{"Commits a second", median_of(loads, &Load::per_second)},
                    {"Slowest thread's / fastest's", median_of(loads, &Load::slowest_over_fastest)},
                    {"99th percentile", median_of(loads, &Load::percentile_99), "us"},
                    {"Longest", median_of(loads, &Load::longest), "us"}});
    }
}

[[maybe_unused]] const bool contention_added = add("contention/sqlite", 3, threads_on_one_file);

}  // namespace
}  // namespace jtx::bench
