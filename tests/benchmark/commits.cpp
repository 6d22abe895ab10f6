// The common commits on one and on eight threads: with jtx, with tuned code by hand, and with the
// code that people usually write.

#include <array>
#include <deque>
#include <mutex>

#include "shop.hpp"
#include "threads.hpp"

namespace jtx::bench {
namespace {

struct Situation {
    const char* id;
    const char* name;
    Order order;
    std::size_t threads = 1;
    bool group_commit = false;
};

/// Writes an order without jtx, one resource after the other. Each thread has its own connection to
/// Redis, and writes its file durably without waiting for the others.
class ShopByHand {
public:
    enum class Style {
        tuned,  ///< Threads take turns at one SQLite connection. A job is one round trip.
        usual,  ///< Each thread has a SQLite connection. Each Redis command is a round trip.
    };

    ShopByHand(Style style, std::size_t threads, const test::RedisServer& server)
        : style_(style),
          log_(create_orders(dir_ / "db")),
          shared_(dir_ / "db"),
          docs_(dir_ / "docs") {
        while (queues_.size() < threads) {
            queues_.emplace_back(server.socket());
            own_.emplace_back(dir_ / "db");
        }
    }

    void commit(Order order, std::size_t thread) {
        const auto name = std::to_string(++orders_);
        if (order.row && style_ == Style::tuned) {
            const std::lock_guard lock(mutex_);
            shared_.insert("lamp");
        } else if (order.row) {
            own_[thread].insert("lamp");
        }
        if (order.file) {
            docs_.write(name, invoice);
        }
        if (order.job && style_ == Style::tuned) {
            queues_[thread].multi({{"INCR", "tuned-count"}, {"RPUSH", "tuned-jobs", name}});
        } else if (order.job) {
            queues_[thread].command({"INCR", "usual-count"});
            queues_[thread].command({"RPUSH", "usual-jobs", name});
        }
    }

private:
    Style style_;
    test::TempDir dir_;
    GrownLog log_;
    std::mutex mutex_;
    SqliteByHand shared_;
    std::deque<UsualSqlite> own_;
    FolderByHand docs_;
    std::deque<RedisByHand> queues_;
    std::atomic<int> orders_ = 0;
};

void compare_commits(benchmark::State& state, const Situation& situation) {
    const auto order = situation.order;
    const test::TempDir dir;
    const DefaultRedis server;
    Shop shop(dir, server, {.group_commit = situation.group_commit});
    ShopByHand tuned(ShopByHand::Style::tuned, situation.threads, server);
    ShopByHand usual(ShopByHand::Style::usual, situation.threads, server);

    enum Side : std::size_t { with_jtx, tuned_code, usual_code, sides };
    const auto measure = [&](std::size_t side, std::chrono::milliseconds time) {
        return run_threads(situation.threads, time, [&](std::size_t thread) {
            if (side == with_jtx) {
                shop.commit(order);
            } else {
                (side == tuned_code ? tuned : usual).commit(order, thread);
            }
            return Call::done;
        });
    };
    // The first commits open connections and prepare statements.
    for (std::size_t side = 0; side < sides; ++side) {
        measure(side, std::chrono::milliseconds(30));
    }
    using Round = std::array<Load, sides>;
    std::vector<Round> rounds;
    while (state.KeepRunning()) {
        auto& round = rounds.emplace_back();
        for (std::size_t step = 0; step < sides; ++step) {
            const auto side = (step + rounds.size()) % sides;
            round[side] =
                measure(side, std::chrono::milliseconds(situation.threads > 1 ? 300 : 150));
        }
    }

    const auto time_of = [&](Side side) {
        return median_of(rounds, [&](const Round& round) { return 1e6 / round[side].per_second; });
    };
    const auto ratio_to = [&](Side side) {
        return median_of(rounds, [&](const Round& round) {
            return round[side].per_second / round[with_jtx].per_second;
        });
    };
    const auto percentile_99 = [](const Round& round) { return round[with_jtx].percentile_99; };
    report_row(state, situation.name,
               {{"jtx", time_of(with_jtx), "us"},
                {"Tuned", time_of(tuned_code), "us"},
                {"Usual", time_of(usual_code), "us"},
                {"jtx / tuned", ratio_to(tuned_code)},
                {"jtx / usual", ratio_to(usual_code)},
                {"jtx's 99th percentile", median_of(rounds, percentile_99), "us"}});

    const int orders = shop.orders;
    verify(count_orders(shop.db_path) == (order.row ? orders : 0), "a row for each order");
    verify(server.integer({"LLEN", "jobs"}) == (order.job ? orders : 0), "a job for each order");
    verify(!order.file || test::read_file(shop.root / std::to_string(orders)) == invoice,
           "the last order's file");
}

bool add_commits() {
    constexpr Order row{.row = true};
    constexpr Order file{.file = true};
    constexpr Order row_job{.row = true, .job = true};
    constexpr Order all{.row = true, .file = true, .job = true};
    for (const auto& situation : std::vector<Situation>{
             {"row", "Row", row},
             {"file", "File", file},
             {"job", "Job", {.job = true}},
             {"row_job", "Row + job", row_job},
             {"row_file_job", "Row + file + job", all},
             {"8_row", "8 threads: row", row, 8},
             {"8_file", "8 threads: file", file, 8},
             {"8_row_job", "8 threads: row + job", row_job, 8},
             {"8_row_file_job", "8 threads: row + file + job", all, 8},
             {"group_row", "8 threads, `group_commit`: row", row, 8, true},
             {"group_row_job", "8 threads, `group_commit`: row + job", row_job, 8, true},
             {"group_row_file_job", "8 threads, `group_commit`: row + file + job", all, 8, true}}) {
        add(std::string("commit/") + situation.id, situation.threads > 1 ? 5 : 9,
            [situation](benchmark::State& state) { compare_commits(state, situation); });
    }
    return true;
}

[[maybe_unused]] const bool commits_added = add_commits();

}  // namespace
}  // namespace jtx::bench
