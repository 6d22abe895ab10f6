#pragma once

#include <cstdint>
#include <functional>

namespace jtx::bench {

/// What a piece of work took from `operator new` on the calling thread.
struct HeapUse {
    std::int64_t allocations = 0;
    std::int64_t peak_bytes = 0;
};

HeapUse heap_use(const std::function<void()>& work);

/// The process's resident memory, which includes what C libraries allocate.
double resident_kib();

}  // namespace jtx::bench
