#include <algorithm>
#include <condition_variable>
#include <deque>
#include <thread>

#include <jtx/pool.hpp>
#include <jtx/resource.hpp>

#include "support/clock.hpp"
#include "state/transaction_state.hpp"

namespace jtx {

struct Gate::State {
    struct Holder {
        std::uint64_t ticket;
        const Context* context;
        std::thread::id thread;  // stands in for the context that recovery lacks
    };
    struct Waiter {
        Holder holder;
        std::condition_variable woken{};
        bool admitted = false;
    };

    State(std::size_t places, std::string name) : capacity(places), what(std::move(name)) {}

    [[nodiscard]] bool held_by_this_thread() const {
        return std::ranges::all_of(holders, [](const Holder& holder) {
            return holder.context != nullptr ? holder.context->on_this_thread()
                                             : holder.thread == std::this_thread::get_id();
        });
    }

    // Holders that are beginning one of these resources may be waiting for whoever has it.
    [[nodiscard]] bool has_room_for_holder_of(const std::vector<const detail::Slot*>& slots) const {
        const auto waiting = std::ranges::count_if(holders, [&](const Holder& holder) {
            const auto* wanted = holder.context != nullptr
                                     ? detail::Enlistment::of(*holder.context).unit.beginning.load()
                                     : nullptr;
            return std::ranges::count(slots, wanted) > 0;
        });
        return holders.size() < capacity + static_cast<std::size_t>(waiting);
    }

    [[nodiscard]] std::string describe() const {
        constexpr std::size_t most_named = 8;
        auto text = what + ", held by ";
        for (std::size_t index = 0; index < std::min(holders.size(), most_named); ++index) {
            const auto* context = holders[index].context;
            text += index > 0 ? ", " : "";
            text += context != nullptr ? context->describe() : "recovery";
        }
        return holders.size() > most_named ? text + " and others" : text;
    }

    // Returns once `holder` is in. Nothing signals what the holders begin, so that is polled.
    void queue(std::unique_lock<std::mutex>& lock, const Holder& holder, Wait& wait,
               const std::vector<const detail::Slot*>& held) {
        Waiter waiter{holder};
        waiters.push_back(&waiter);
        try {
            while (!waiter.admitted) {
                if (has_room_for_holder_of(held)) {
                    holders.push_back(holder);
                    std::erase(waiters, &waiter);
                    return;
                }
                const auto awaited = describe();
                lock.unlock();
                auto until = wait.check(awaited);
                if (!held.empty()) {
                    until = std::min(until, detail::after(std::chrono::milliseconds(1)));
                }
                lock.lock();
                waiter.woken.wait_until(lock, until, [&] { return waiter.admitted; });
            }
        } catch (...) {
            if (!lock) {
                lock.lock();
            }
            if (!waiter.admitted) {
                std::erase(waiters, &waiter);
                throw;
            }
        }
    }

    // A place passes straight to the first waiter, so that no newcomer can take it.
    void leave(std::uint64_t ticket) noexcept {
        const auto holder = std::ranges::find(holders, ticket, &Holder::ticket);
        if (holder == holders.end()) {
            return;
        }
        if (waiters.empty() || holders.size() > capacity) {
            holders.erase(holder);
            return;
        }
        auto* next = waiters.front();
        waiters.pop_front();
        *holder = next->holder;
        next->admitted = true;
        next->woken.notify_one();
    }

    void forget_parent() noexcept {
        if (std::exchange(generation, process_generation()) != process_generation()) {
            holders.clear();
            waiters.clear();
        }
    }

    const std::size_t capacity;
    const std::string what;
    std::mutex mutex;
    std::vector<Holder> holders;
    std::deque<Waiter*> waiters;
    std::uint64_t tickets = 0;
    std::uint64_t generation = process_generation();
};

Gate::Gate(std::size_t capacity, std::string what) {
    if (capacity == 0) {
        throw UsageError("no one could ever get " + what);
    }
    state_ = std::make_unique<State>(capacity, std::move(what));
}

Gate::~Gate() = default;

Gate::Permit Gate::enter(Wait& wait) {
    return enter(wait, Capacity::strict);
}

Gate::Permit Gate::enter(Wait& wait, Capacity capacity) {
    auto& state = *state_;
    std::unique_lock lock(state.mutex);
    state.forget_parent();
    const State::Holder holder{++state.tickets, wait.context(), std::this_thread::get_id()};
    if (state.holders.size() < state.capacity) {
        state.holders.push_back(holder);
    } else if (state.held_by_this_thread()) {
        throw SelfDeadlock("this thread would wait for " + state.describe() +
                           ", which only this thread can end");
    } else {
        std::vector<const detail::Slot*> held;
        if (capacity == Capacity::yields_to_deadlock && holder.context != nullptr) {
            held = detail::slots_of_thread();
            std::erase(held, &detail::Enlistment::of(*holder.context).slot);
        }
        state.queue(lock, holder, wait, held);
    }
    Permit permit;
    permit.state_ = &state;
    permit.ticket_ = holder.ticket;
    return permit;
}

std::size_t Gate::waiting() const {
    const std::lock_guard lock(state_->mutex);
    return state_->waiters.size();
}

Gate::Permit& Gate::Permit::operator=(Permit&& other) noexcept {
    if (this != &other) {
        release();
        state_ = std::exchange(other.state_, nullptr);
        ticket_ = other.ticket_;
    }
    return *this;
}

void Gate::Permit::give_back() noexcept {
    auto& state = *std::exchange(state_, nullptr);
    const std::lock_guard lock(state.mutex);
    state.forget_parent();
    state.leave(ticket_);
}

}  // namespace jtx
