#pragma once

#include <chrono>
#include <cstddef>
#include <functional>

namespace jtx::bench {

/// How one call ended. An idle one found no work, and is not counted.
enum class Call { done, failed, idle };

/// What some threads achieved. Times are in microseconds.
struct Load {
    double per_second = 0;
    /// The calls that the least lucky thread has done, over those of the luckiest.
    double slowest_over_fastest = 0;
    double percentile_99 = 0;
    double longest = 0;
    int failures = 0;
};

/// Has each thread call `work` with its number, again and again for that time. Rethrows what
/// `work` throws.
Load run_threads(std::size_t threads, std::chrono::milliseconds time,
                 const std::function<Call(std::size_t)>& work);

}  // namespace jtx::bench
