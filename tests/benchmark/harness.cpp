#include "harness.hpp"

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <iomanip>
#include <sstream>
#include <stdexcept>

namespace jtx::bench {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

bool any_failed = false;

// Three significant digits, and no exponent.
std::string rounded(double value) {
    const int digits =
        value == 0 ? 3 : static_cast<int>(std::floor(std::log10(std::abs(value)))) + 1;
    std::ostringstream text;
    text << std::fixed << std::setprecision(std::max(0, 3 - digits)) << value;
    return text.str();
}

void print_row(const std::string& name, const std::string& value, const std::string& baseline,
               const std::string& ratio, const std::string& target) {
    std::printf("%-58s %13s %13s %8s  %s\n", name.c_str(), value.c_str(), baseline.c_str(),
                ratio.c_str(), target.c_str());
    std::fflush(stdout);
}

// The time of a round means nothing, so only the figures are shown.
class Table final : public benchmark::BenchmarkReporter {
public:
    bool ReportContext(const Context& context) override {
        PrintBasicContext(&GetErrorStream(), context);
        print_row("", "measured", "baseline", "ratio", "target");
        return true;
    }
    void ReportRuns(const std::vector<Run>& /*runs*/) override {}
};

}  // namespace

void report(benchmark::State& state, const Figure& figure) {
    auto ratio = figure.ratio;
    if (!ratio && figure.baseline) {
        ratio = figure.value / *figure.baseline;
    }
    const double judged = ratio.value_or(figure.value);
    std::ostringstream target;
    if (figure.at_most) {
        target << "<= " << *figure.at_most << (judged <= *figure.at_most ? "" : "  MISSED");
    } else if (figure.at_least) {
        target << ">= " << *figure.at_least << (judged >= *figure.at_least ? "" : "  MISSED");
    }
    const auto with_unit = [&](double value) { return rounded(value) + ' ' + figure.unit; };
    print_row(figure.name, with_unit(figure.value),
              figure.baseline ? with_unit(*figure.baseline) : "", ratio ? rounded(*ratio) : "",
              target.str());
    state.counters[figure.name] = judged;
}

bool add(const char* name, int rounds, const std::function<void(benchmark::State&)>& body) {
    const auto run = [name, body](benchmark::State& state) {
        try {
            body(state);
        } catch (const std::exception& error) {
            std::fprintf(stderr, "%s failed: %s\n", name, error.what());
            state.SkipWithError(error.what());
            any_failed = true;
        }
    };
    benchmark::RegisterBenchmark(name, run)->Iterations(rounds);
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
    const auto end = Clock::now() + 6s;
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

int compare(benchmark::State& state, const std::string& name, std::optional<double> target,
            int calls, const std::function<void()>& work, const std::function<void()>& baseline) {
    // The first call opens connections and prepares statements.
    int done = 0;
    const auto counted = [&] {
        work();
        ++done;
    };
    counted();
    baseline();
    report(state, alternate(
                      state, {.name = name, .unit = "us", .at_most = target},
                      [&] { return time_round(calls, counted); },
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
    jtx::bench::Table table;
    benchmark::RunSpecifiedBenchmarks(&table);
    benchmark::Shutdown();
    return jtx::bench::any_failed ? 1 : 0;
}
