#include <algorithm>
#include <condition_variable>

#include <jtx/pool.hpp>
#include <jtx/resource.hpp>

#include "base/process.hpp"
#include "state/transaction_state.hpp"

namespace jtx {

using detail::Enlistment;

struct Gate::State {
    struct Holder {
        std::uint64_t ticket;
        const Context* context;
        std::uint64_t thread;  // Recovery has no context, so its thread stands in.
    };
    struct Waiter {
        State* gate;
        Holder holder;
        Capacity capacity;
        /// The branches that the waiting thread has in other resources.
        std::vector<const Enlistment*> branches{};
        std::condition_variable woken{};
        bool admitted = false;
    };
    /// All gates share one mutex and one list of waiters, so that a cycle among them can be seen.
    struct Shared {
        std::mutex mutex;
        std::vector<Waiter*> waiters;  // in the order of arrival
    };

    State(std::size_t places, std::string name) : capacity(places), what(std::move(name)) {}

    static Shared& shared() { return detail::one_per_process<Shared>(); }

    // A holder cannot go on while its thread waits here, and nor can a detached one whose last
    // thread does.
    [[nodiscard]] bool would_wait_for_itself() const {
        return std::ranges::all_of(holders, [&](const Holder& holder) {
            if (holder.context == nullptr) {
                return holder.thread == detail::thread_number();
            }
            const auto& transaction = Enlistment::of(*holder.context).transaction;
            const auto is_its_thread = [&](const Waiter* waiter) {
                return waiter->gate == this && waiter->holder.thread == transaction.last_thread();
            };
            return holder.context->on_this_thread() ||
                   (transaction.detached && !detail::has_passed(transaction.deadline) &&
                    std::ranges::any_of(shared().waiters, is_its_thread));
        });
    }

    // The resources that `waiter` keeps others from: those that its thread has, those of the
    // threads that queue for one of these, and so on.
    static std::vector<const detail::ResourceEntry*> held_up_by(const Waiter& waiter) {
        std::vector<const detail::ResourceEntry*> resources;
        const auto add_those_of = [&](const Waiter& one) {
            for (const auto* branch : one.branches) {
                if (std::ranges::count(resources, &branch->entry) == 0) {
                    resources.push_back(&branch->entry);
                }
            }
        };
        add_those_of(waiter);
        for (std::size_t next = 0; next < resources.size(); ++next) {
            for (const auto* other : shared().waiters) {
                const auto* context = other->holder.context;
                if (context != nullptr && &Enlistment::of(*context).entry == resources[next]) {
                    add_those_of(*other);
                }
            }
        }
        return resources;
    }

    // A pool does not count a holder that waits in a resource which the waiter holds up: each of
    // the two would wait for the other.
    [[nodiscard]] bool makes_room_for(const Waiter& waiter) const {
        if (waiter.capacity == Capacity::strict || waiter.branches.empty()) {
            return false;
        }
        const auto held_up = held_up_by(waiter);
        const auto waits_for_waiter = [&](const Holder& holder) {
            const auto* wanted = holder.context != nullptr
                                     ? Enlistment::of(*holder.context).transaction.waiting_in.load()
                                     : nullptr;
            return std::ranges::count(held_up, wanted) > 0;
        };
        const auto uncounted = std::ranges::count_if(holders, waits_for_waiter);
        return holders.size() < capacity + static_cast<std::size_t>(uncounted);
    }

    // Whether every holder waits, at one gate or through several, for a place that `newest` holds.
    [[nodiscard]] bool waits_for(const Waiter& newest, std::size_t steps_left) const {
        return std::ranges::all_of(holders, [&](const Holder& holder) {
            const auto is_its_thread = [&](const Waiter* waiter) {
                return std::ranges::count(waiter->branches, holder.context) > 0;
            };
            if (is_its_thread(&newest)) {
                return true;
            }
            const auto found = std::ranges::find_if(shared().waiters, is_its_thread);
            return found != shared().waiters.end() && (*found)->capacity == Capacity::strict &&
                   steps_left > 0 && (*found)->gate->waits_for(newest, steps_left - 1);
        });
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

    // Returns once the waiter is among the holders.
    void queue(std::unique_lock<std::mutex>& lock, Waiter& waiter, Wait& wait) {
        auto& waiters = shared().waiters;
        if (waiter.capacity == Capacity::strict && !waiter.branches.empty() &&
            waits_for(waiter, waiters.size())) {
            throw Conflict("it would wait for " + describe() +
                           ", which waits for a lock that this thread holds");
        }
        waiters.push_back(&waiter);
        try {
            // A pool that this thread holds up may now have room for another waiter.
            for (auto* other : waiters) {
                if (other->gate->makes_room_for(*other)) {
                    other->woken.notify_one();
                }
            }
            const auto may_enter = [&] { return waiter.admitted || makes_room_for(waiter); };
            while (!may_enter()) {
                const auto awaited = describe();
                lock.unlock();
                const auto until = wait.check(awaited);
                lock.lock();
                waiter.woken.wait_until(lock, until, may_enter);
            }
            if (!waiter.admitted) {
                holders.push_back(waiter.holder);
                std::erase(waiters, &waiter);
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
        auto& waiters = shared().waiters;
        const auto next = std::ranges::find(waiters, this, &Waiter::gate);
        if (next == waiters.end() || holders.size() > capacity) {
            holders.erase(holder);
            return;
        }
        *holder = (*next)->holder;
        (*next)->admitted = true;
        (*next)->woken.notify_one();
        waiters.erase(next);
    }

    void forget_parent() noexcept {
        if (std::exchange(generation, process_generation()) != process_generation()) {
            holders.clear();
        }
    }

    const std::size_t capacity;
    const std::string what;
    std::vector<Holder> holders;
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
    std::unique_lock lock(State::shared().mutex);
    state.forget_parent();
    const State::Holder holder{++state.tickets, wait.context(), detail::thread_number()};
    if (state.holders.size() < state.capacity) {
        state.holders.push_back(holder);
    } else if (state.would_wait_for_itself()) {
        // A detached transaction may have been handed to a thread that has not used it yet.
        const auto is_detached = [](const State::Holder& each) {
            return each.context != nullptr && each.context->detached();
        };
        throw SelfDeadlock("this thread would wait for " + state.describe() +
                           (std::ranges::any_of(state.holders, is_detached)
                                ? ", which was last used on a thread that would then be waiting"
                                : ", which cannot end while this thread waits"));
    } else {
        State::Waiter waiter{&state, holder, capacity};
        // Recovery never waits long, so it needs no help out of a cycle.
        if (holder.context != nullptr) {
            detail::for_each_branch_of_thread([&](const Enlistment& own) {
                if (&own.entry != &Enlistment::of(*holder.context).entry) {
                    waiter.branches.push_back(&own);
                }
            });
        }
        state.queue(lock, waiter, wait);
    }
    Permit permit;
    permit.state_ = &state;
    permit.ticket_ = holder.ticket;
    return permit;
}

std::size_t Gate::waiting() const {
    const std::lock_guard lock(State::shared().mutex);
    return static_cast<std::size_t>(
        std::ranges::count(State::shared().waiters, state_.get(), &State::Waiter::gate));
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
    const std::lock_guard lock(State::shared().mutex);
    state.forget_parent();
    state.leave(ticket_);
}

}  // namespace jtx
