#pragma once

#include <cstdint>
#include <memory>

#include <jtx/transaction_id.hpp>

#include "support/platform/fork.hpp"

// What is unique to this process, and renewed in the child of a fork().

namespace jtx::detail {

TransactionId next_transaction_id() noexcept;

/// Names the calling thread, and is never 0. Unlike a std::thread::id, it is never given out again.
std::uint64_t thread_number() noexcept;

/// Draws from the system's source of entropy, and never returns 0.
std::uint64_t random_number();

/// This process's one `T`. It is never destroyed, since the destructors of globals may still use
/// it. The child of a fork() starts with a new one: what the parent's other threads left in it is
/// void.
template <class T>
T& one_per_process() {
    struct Renewed {
        T value{};
        InChildOfFork renew{[this] { std::construct_at(&value); }};
    };
    static auto* const one = new Renewed;
    return one->value;
}

}  // namespace jtx::detail
