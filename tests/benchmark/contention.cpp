// Threads that insert into one SQLite file as fast as they can.

#include <algorithm>
#include <deque>
#include <thread>

#include <sqlite3.h>

#include "shop.hpp"

namespace jtx::bench {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t many = 8;

struct Load {
    double commits_per_second = 0;
    double slowest_over_fastest = 0;
    double percentile_99_ms = 0;
    double longest_ms = 0;
};

// `commit` gets the thread's number, and says whether it committed.
Load load(std::size_t threads, const std::function<bool(std::size_t)>& commit) {
    std::vector<std::vector<double>> latencies(threads);
    std::vector<double> commits(threads);
    const auto end = std::chrono::steady_clock::now() + 300ms;
    const double microseconds = time_each(1, [&] {
        std::vector<std::jthread> workers;
        workers.reserve(threads);
        for (std::size_t thread = 0; thread < threads; ++thread) {
            workers.emplace_back([&, thread] {
                do {
                    latencies[thread].push_back(
                        time_each(1, [&] { commits[thread] += commit(thread) ? 1 : 0; }));
                } while (std::chrono::steady_clock::now() < end);
            });
        }
    });
    std::vector<double> all;
    double total = 0;
    for (std::size_t thread = 0; thread < threads; ++thread) {
        all.insert(all.end(), latencies[thread].begin(), latencies[thread].end());
        total += commits[thread];
    }
    std::ranges::sort(all);
    return {total / microseconds * 1e6, std::ranges::min(commits) / std::ranges::max(commits),
            all[all.size() * 99 / 100] / 1000, all.back() / 1000};
}

double median_of(const std::vector<Load>& loads, double Load::* field) {
    std::vector<double> values;
    values.reserve(loads.size());
    for (const auto& each : loads) {
        values.push_back(each.*field);
    }
    return median(values);
}

void threads_on_one_file(benchmark::State& state) {
    const test::TempDir dir;
    JtxTransactionManager manager;
    const auto db = manager.add<Sqlite>("db", {.path = create_orders(dir / "jtx.db")});
    const auto with_jtx = [&](std::size_t /*thread*/) {
        insert(manager, db);
        return true;
    };
    std::deque<SqliteByHand> connections;
    create_orders(dir / "hand.db");
    while (connections.size() < many) {
        connections.emplace_back(dir / "hand.db");
    }
    const auto with_busy_timeout = [&](std::size_t thread) {
        try {
            connections[thread].insert("lamp");
            return true;
        } catch (const SQLite::Exception& error) {
            verify(error.getErrorCode() == SQLITE_BUSY, "no error but a busy database");
            return false;
        }
    };

    std::vector<Load> ours;
    std::vector<Load> plain;
    const auto measure_many = [&] {
        plain.push_back(load(many, with_busy_timeout));
        return ours.emplace_back(load(many, with_jtx)).commits_per_second;
    };
    report(state, alternate(state, {.name = "8 threads against one", .unit = "/s", .at_least = 0.8},
                            measure_many, [&] { return load(1, with_jtx).commits_per_second; }));
    report(state, {.name = "  slowest thread's commits / fastest's",
                   .unit = "",
                   .value = median_of(ours, &Load::slowest_over_fastest),
                   .at_least = 0.5});
    report(state, {.name = "  the same with plain busy_timeout",
                   .unit = "",
                   .value = median_of(plain, &Load::slowest_over_fastest)});
    for (const auto& [name, field] :
         {std::pair("  99th percentile, against busy_timeout", &Load::percentile_99_ms),
          std::pair("  longest transaction, against busy_timeout", &Load::longest_ms)}) {
        report(state, {name, "ms", median_of(ours, field), median_of(plain, field)});
    }
}

[[maybe_unused]] const bool contention_added = add("contention/sqlite", 6, threads_on_one_file);

}  // namespace
}  // namespace jtx::bench
