#include "harness.hpp"

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <fstream>
#include <iomanip>
#include <iostream>
#include <sstream>
#include <stdexcept>
#include <utility>

namespace jtx::bench {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

bool any_failed = false;
std::string running_table;
std::string printed_heading;

// A whole number, or three significant digits, and never an exponent.
std::string rounded(double value) {
    const int digits =
        value == std::floor(value) ? 3 : static_cast<int>(std::floor(std::log10(value))) + 1;
    std::ostringstream text;
    text << std::fixed << std::setprecision(std::clamp(3 - digits, 0, 3)) << value;
    return text.str();
}

std::string text_of(const Cell& cell) {
    if (!cell.value) {
        return "";
    }
    if (cell.unit == "us" && *cell.value >= 1000) {
        return rounded(*cell.value / 1000) + " ms";
    }
    return rounded(*cell.value) + (cell.unit.empty() ? "" : " " + cell.unit);
}

std::string line_of(const std::string& name, const std::vector<Cell>& cells,
                    const std::function<std::string(const Cell&)>& text) {
    std::ostringstream line;
    line << std::left << std::setw(56) << name << std::right;
    for (const auto& cell : cells) {
        line << std::setw(std::max(11, static_cast<int>(cell.column.size()) + 2)) << text(cell);
    }
    return line.str();
}

// The time of a round means nothing, so Google Benchmark prints no results of its own.
class ContextOnly final : public benchmark::BenchmarkReporter {
public:
    bool ReportContext(const Context& context) override {
        PrintBasicContext(&GetErrorStream(), context);
        return true;
    }
    void ReportRuns(const std::vector<Run>& /*runs*/) override {}
};

}  // namespace

void report_row(benchmark::State& state, const std::string& name, const std::vector<Cell>& cells) {
    const auto heading = line_of(running_table, cells, &Cell::column);
    if (std::exchange(printed_heading, heading) != heading) {
        std::cout << '\n' << heading << '\n';
    }
    std::cout << line_of(name, cells, text_of) << '\n' << std::flush;

    const char* path = std::getenv("JTX_FIGURES");
    std::ofstream figures(path != nullptr ? path : "", std::ios::app);
    for (const auto& cell : cells) {
        figures << running_table << '\t' << name << '\t' << cell.column << '\t' << text_of(cell)
                << '\t' << cell.value.value_or(0) << '\n';
        if (cell.value) {
            state.counters[name + ": " + cell.column] = *cell.value;
        }
    }
}

void report(benchmark::State& state, const Figure& figure) {
    auto ratio = figure.ratio;
    if (!ratio && figure.baseline) {
        ratio = figure.value / *figure.baseline;
    }
    report_row(state, figure.name,
               {{"Measured", figure.value, figure.unit},
                {"Against", figure.baseline, figure.unit},
                {"Ratio", ratio}});
}

bool add(const std::string& name, int rounds, const std::function<void(benchmark::State&)>& body) {
    const auto run = [name, body](benchmark::State& state) {
        running_table = name.substr(0, name.find('/'));
        try {
            body(state);
        } catch (const std::exception& error) {
            std::cerr << name << " failed: " << error.what() << '\n';
            state.SkipWithError(error.what());
            any_failed = true;
        }
    };
    benchmark::RegisterBenchmark(name.c_str(), run)->Iterations(rounds);
    return true;
}

double median(std::vector<double> values) {
    std::ranges::sort(values);
    return (values.at((values.size() - 1) / 2) + values.at(values.size() / 2)) / 2;
}

double time_round(int calls, const std::function<void()>& work) {
    const auto end = Clock::now() + 250ms;
    int done = 0;
    const double time = time_each(1, [&] {
        do {
            work();
        } while (++done < calls && Clock::now() < end);
    });
    return time / done;
}

Figure alternate(benchmark::State& state, Figure figure, const std::function<double()>& measure,
                 const std::function<double()>& measure_baseline) {
    const auto end = Clock::now() + 4s;
    std::vector<double> values;
    std::vector<double> baselines;
    std::vector<double> ratios;
    while (state.KeepRunning()) {
        if (Clock::now() > end) {
            continue;
        }
        if (ratios.size() % 2 == 0) {
            values.push_back(measure());
            baselines.push_back(measure_baseline());
        } else {
            baselines.push_back(measure_baseline());
            values.push_back(measure());
        }
        ratios.push_back(values.back() / baselines.back());
    }
    figure.value = median(values);
    figure.baseline = median(baselines);
    figure.ratio = median(ratios);
    return figure;
}

int compare(benchmark::State& state, const std::string& name, int calls,
            const std::function<void()>& work, const std::function<void()>& baseline) {
    // The first call opens connections and prepares statements.
    int done = 0;
    const auto counted = [&] {
        work();
        ++done;
    };
    counted();
    baseline();
    report(state,
           alternate(
               state, {.name = name, .unit = "us"}, [&] { return time_round(calls, counted); },
               [&] { return time_round(calls, baseline); }));
    return done;
}

void verify(bool condition, const std::string& what) {
    if (!condition) {
        throw std::runtime_error("expected " + what);
    }
}

}  // namespace jtx::bench

int main(int count, char** arguments) {
    benchmark::Initialize(&count, arguments);
    if (benchmark::ReportUnrecognizedArguments(count, arguments)) {
        return 2;
    }
    jtx::bench::ContextOnly reporter;
    benchmark::RunSpecifiedBenchmarks(&reporter);
    benchmark::Shutdown();
    return jtx::bench::any_failed ? 1 : 0;
}
