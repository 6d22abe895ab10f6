#include "child_process.hpp"

#include <chrono>
#include <thread>

namespace jtx::test {

ChildProcess::~ChildProcess() {
    if (parent_ == process_id()) {
        kill();
    }
}

int ChildProcess::wait() {
    while (!result_) {
        reap(true);
    }
    return *result_;
}

bool ChildProcess::running() {
    if (!result_) {
        reap(false);
    }
    return !result_;
}

int ChildProcess::kill() {
    signal(kill_signal);
    return wait();
}

bool eventually(const std::function<bool()>& condition) {
    const auto end = std::chrono::steady_clock::now() + std::chrono::minutes(1);
    while (!condition()) {
        if (std::chrono::steady_clock::now() > end) {
            return false;
        }
        std::this_thread::sleep_for(std::chrono::milliseconds(2));
    }
    return true;
}

}  // namespace jtx::test
