#include "heap.hpp"

#include <algorithm>
#include <cstdlib>
#include <fstream>
#include <new>

#include <malloc.h>
#include <unistd.h>

namespace {

thread_local bool counting = false;
thread_local jtx::bench::HeapUse use;
thread_local std::int64_t live_bytes = 0;

std::int64_t size_of(void* block) {
    return static_cast<std::int64_t>(::malloc_usable_size(block));
}

}  // namespace

void* operator new(std::size_t size) {
    void* block = std::malloc(std::max<std::size_t>(size, 1));
    if (block == nullptr) {
        throw std::bad_alloc();
    }
    if (counting) {
        ++use.allocations;
        live_bytes += size_of(block);
        use.peak_bytes = std::max(use.peak_bytes, live_bytes);
    }
    return block;
}

[[gnu::noinline]] void operator delete(void* block) noexcept {
    if (counting) {
        live_bytes -= size_of(block);
    }
    std::free(block);
}

[[gnu::noinline]] void operator delete(void* block, std::size_t /*size*/) noexcept {
    operator delete(block);
}

namespace jtx::bench {

HeapUse heap_use(const std::function<void()>& work) {
    use = {};
    live_bytes = 0;
    counting = true;
    work();
    counting = false;
    return use;
}

double resident_kib() {
    double total_pages = 0;
    double resident_pages = 0;
    std::ifstream("/proc/self/statm") >> total_pages >> resident_pages;
    return resident_pages * static_cast<double>(::sysconf(_SC_PAGESIZE)) / 1024;
}

}  // namespace jtx::bench
