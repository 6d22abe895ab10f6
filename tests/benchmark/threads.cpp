#include "threads.hpp"

#include <algorithm>
#include <future>
#include <vector>

namespace jtx::bench {
namespace {

/// One thread's calls. Times are in microseconds, and `ends` count from the start of the run.
struct Calls {
    std::vector<double> durations;
    std::vector<double> ends;
    int failures = 0;
};

// While the threads start and while they finish, fewer calls overlap than in between. So where
// calls are plenty, the rate is taken from the time in between.
double rate_of(std::vector<double> ends, std::size_t threads, double limit) {
    std::erase_if(ends, [&](double end) { return end > limit; });
    std::ranges::sort(ends);
    if (ends.size() < 3 * threads || ends.back() < 0.8 * limit) {
        return static_cast<double>(ends.size()) / limit * 1e6;
    }
    return static_cast<double>(ends.size() - threads) / (ends.back() - ends[threads - 1]) * 1e6;
}

}  // namespace

Load run_threads(std::size_t threads, std::chrono::milliseconds time,
                 const std::function<Call(std::size_t)>& work) {
    using Microseconds = std::chrono::duration<double, std::micro>;
    const double limit = Microseconds(time).count();
    const auto now = [start = std::chrono::steady_clock::now()] {
        return Microseconds(std::chrono::steady_clock::now() - start).count();
    };
    const auto call_until_limit = [&](std::size_t thread) {
        Calls calls;
        double start = now();
        do {
            const auto result = work(thread);
            const double end = now();
            if (result != Call::idle) {
                calls.durations.push_back(end - start);
            }
            if (result == Call::done) {
                calls.ends.push_back(end);
            }
            calls.failures += result == Call::failed ? 1 : 0;
            start = end;
        } while (start < limit);
        return calls;
    };
    std::vector<std::future<Calls>> running;
    running.reserve(threads);
    for (std::size_t thread = 0; thread < threads; ++thread) {
        running.push_back(std::async(std::launch::async, call_until_limit, thread));
    }

    Calls all;
    std::vector<double> done;
    for (auto& thread : running) {
        const auto calls = thread.get();
        all.durations.insert(all.durations.end(), calls.durations.begin(), calls.durations.end());
        all.ends.insert(all.ends.end(), calls.ends.begin(), calls.ends.end());
        all.failures += calls.failures;
        done.push_back(static_cast<double>(calls.ends.size()));
    }
    std::ranges::sort(all.durations);
    return {.per_second = rate_of(all.ends, threads, limit),
            .slowest_over_fastest = std::ranges::min(done) / std::max(1.0, std::ranges::max(done)),
            .percentile_99 = all.durations.at(all.durations.size() * 99 / 100),
            .longest = all.durations.back(),
            .failures = all.failures};
}

}  // namespace jtx::bench
