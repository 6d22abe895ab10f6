#pragma once

#include <chrono>
#include <functional>
#include <optional>
#include <string>
#include <vector>

#include <benchmark/benchmark.h>

namespace jtx::bench {

/// One line of the results: a figure, what it is compared with, and the target for their ratio.
struct Figure {
    std::string name;
    std::string unit;
    double value = 0;
    std::optional<double> baseline{};
    /// By default value / baseline. The targets apply to it, or to a value without a baseline.
    std::optional<double> ratio{};
    std::optional<double> at_most{};
    std::optional<double> at_least{};
};

/// Prints the figure, and adds it to the counters for --benchmark_out.
void report(benchmark::State& state, const Figure& figure);

/// Registers `body`, in which `state.KeepRunning()` is true `rounds` times.
bool add(const char* name, int rounds, const std::function<void(benchmark::State&)>& body);

double median(std::vector<double> values);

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

/// Takes both measures in every round, in alternating order and after one round to warm up. Fills
/// in the median of each, and the median of the rounds' ratios.
Figure alternate(benchmark::State& state, Figure figure, const std::function<double()>& measure,
                 const std::function<double()>& measure_baseline);

/// Reports the time of one call of `work` against that of `baseline`, `calls` of each in a round.
template <class Work, class Baseline>
void compare(benchmark::State& state, const std::string& name, std::optional<double> target,
             int calls, Work&& work, Baseline&& baseline) {
    report(state,
           alternate(
               state, {.name = name, .unit = "us", .at_most = target},
               [&] { return time_each(calls, work); }, [&] { return time_each(calls, baseline); }));
}

/// Throws unless the work that was timed has had its effect.
void verify(bool condition, const std::string& what);

}  // namespace jtx::bench
