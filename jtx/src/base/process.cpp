#include "base/process.hpp"

#include <atomic>
#include <new>
#include <random>

#include <jtx/pool.hpp>
#include <jtx/wait.hpp>

#include "support/platform/fork.hpp"

namespace jtx {
namespace {

std::atomic<std::uint64_t> generation{0};
std::atomic<std::uint64_t> origin{0};  // 0 until it is drawn
std::atomic<std::uint64_t> sequence{0};

}  // namespace

std::uint64_t process_generation() noexcept {
    // It is never destroyed, since the destructor of a global may still fork.
    // NOLINTNEXTLINE(bugprone-unhandled-exception-at-new): nothing could go on without it
    [[maybe_unused]] static const auto* const watch = new detail::InChildOfFork([] {
        ++generation;
        origin = 0;
    });
    return generation.load(std::memory_order_relaxed);
}

std::uint64_t detail::thread_number() noexcept {
    static std::atomic<std::uint64_t> threads{0};
    thread_local const auto number = ++threads;
    return number;
}

std::uint64_t detail::random_number() {
    std::random_device device;
    return std::uniform_int_distribution<std::uint64_t>(1)(device);
}

TransactionId detail::next_transaction_id() noexcept {
    if (origin.load(std::memory_order_relaxed) == 0) {
        process_generation();
        std::uint64_t undrawn = 0;
        origin.compare_exchange_strong(undrawn, random_number());
    }
    return {origin.load(std::memory_order_relaxed),
            sequence.fetch_add(1, std::memory_order_relaxed) + 1};
}

void detail::keep_forever(const void* inherited) noexcept {
    // The objects go on a list that stays reachable, so that leak checkers do not report them.
    struct Kept {
        const void* object;
        Kept* next;
    };
    static std::atomic<Kept*> first{nullptr};
    if (auto* kept = new (std::nothrow) Kept{inherited, nullptr}) {
        kept->next = first.exchange(kept);
    }
}

}  // namespace jtx
