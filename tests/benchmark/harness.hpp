#pragma once

#include <chrono>
#include <functional>
#include <optional>
#include <string>
#include <vector>

#include <benchmark/benchmark.h>

namespace jtx::bench {

/// One number in a table of results.
struct Cell {
    std::string column;
    std::optional<double> value;
    std::string unit{};
};

/// Prints a row of results, and adds it to the counters for --benchmark_out and to the file that
/// JTX_FIGURES names. The row's table is the part of the running benchmark's name before its `/`.
void report_row(benchmark::State& state, const std::string& name, const std::vector<Cell>& cells);

/// The usual row: a figure, and what it is compared with.
struct Figure {
    std::string name;
    std::string unit;
    double value = 0;
    std::optional<double> baseline{};
    /// By default value / baseline.
    std::optional<double> ratio{};
};

void report(benchmark::State& state, const Figure& figure);

/// Registers `body`, in which `state.KeepRunning()` is true `rounds` times.
bool add(const std::string& name, int rounds, const std::function<void(benchmark::State&)>& body);

double median(std::vector<double> values);

/// The median of what `figure` gives for each of the items.
template <class Item, class Projection>
double median_of(const std::vector<Item>& items, Projection figure) {
    std::vector<double> values;
    values.reserve(items.size());
    for (const auto& item : items) {
        values.push_back(static_cast<double>(std::invoke(figure, item)));
    }
    return median(values);
}

/// How long `count` calls of `work` take each, in microseconds.
template <class Work>
double time_each(int count, Work&& work) {
    const auto start = std::chrono::steady_clock::now();
    for (int call = 0; call < count; ++call) {
        work();
    }
    const std::chrono::duration<double, std::micro> time = std::chrono::steady_clock::now() - start;
    return time.count() / count;
}

/// As `time_each`, but on a slow disk it stops early, after a quarter of a second.
double time_round(int calls, const std::function<void()>& work);

/// Takes both measures in every round, in alternating order. Fills in the median of each, and the
/// median of the rounds' ratios. It begins no new round after four seconds.
Figure alternate(benchmark::State& state, Figure figure, const std::function<double()>& measure,
                 const std::function<double()>& measure_baseline);

/// Reports the time of one call of `work` against that of `baseline`, `calls` of each in a round.
/// Returns how often it has called `work`.
int compare(benchmark::State& state, const std::string& name, int calls,
            const std::function<void()>& work, const std::function<void()>& baseline);

/// Throws unless the work that was timed has had its effect.
void verify(bool condition, const std::string& what);

}  // namespace jtx::bench
