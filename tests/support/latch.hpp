#pragma once

#include <condition_variable>
#include <cstddef>
#include <mutex>

namespace jtx::test {

/// Stands in for `std::latch`. With the g++ 12 of mingw-w64 that one can miss its wake-up and wait
/// for ever, as can `std::barrier`, the semaphores and `std::atomic::wait`.
class Latch {
public:
    explicit Latch(std::ptrdiff_t expected) : missing_(expected) {}

    void count_down() {
        const std::lock_guard lock(mutex_);
        if (--missing_ == 0) {
            opened_.notify_all();
        }
    }

    void wait() {
        std::unique_lock lock(mutex_);
        opened_.wait(lock, [&] { return missing_ <= 0; });
    }

    void arrive_and_wait() {
        count_down();
        wait();
    }

private:
    std::mutex mutex_;
    std::condition_variable opened_;
    std::ptrdiff_t missing_;
};

}  // namespace jtx::test
