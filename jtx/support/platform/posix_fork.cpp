#include <algorithm>
#include <new>
#include <utility>
#include <vector>

#include <pthread.h>

#include "fork.hpp"

namespace jtx::detail {
namespace {

struct ForkActions {
    std::mutex mutex;
    std::vector<const std::function<void()>*> actions;
};

// It is never destroyed, since a manager may be a global too.
ForkActions& fork_actions() {
    static auto* const all = [] {
        const auto in_child = [] {
            std::ranges::for_each(fork_actions().actions, [](auto* action) { (*action)(); });
            fork_actions().mutex.unlock();
        };
        if (::pthread_atfork([] { fork_actions().mutex.lock(); },
                             [] { fork_actions().mutex.unlock(); }, in_child) != 0) {
            throw std::bad_alloc();
        }
        return new ForkActions;
    }();
    return *all;
}

}  // namespace

InChildOfFork::InChildOfFork(std::function<void()> action) : action_(std::move(action)) {
    const auto lock = hold_off_forks();
    fork_actions().actions.push_back(&action_);
}

InChildOfFork::~InChildOfFork() {
    const auto lock = hold_off_forks();
    std::erase(fork_actions().actions, &action_);
}

std::unique_lock<std::mutex> InChildOfFork::hold_off_forks() {
    return std::unique_lock(fork_actions().mutex);
}

}  // namespace jtx::detail
