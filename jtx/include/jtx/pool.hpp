#pragma once

#include <cstddef>
#include <functional>
#include <memory>
#include <mutex>
#include <string>
#include <utility>
#include <vector>

#include <jtx/wait.hpp>

namespace jtx {

/// Lets a fixed number of holders in at a time, in the order of their arrival. A permit may be
/// given back on any thread. The child of a fork() finds the gate empty.
class Gate {
    struct State;

public:
    /// One place in a gate, given back on destruction. It must not outlive its gate or context.
    class Permit {
    public:
        Permit() = default;
        Permit(Permit&& other) noexcept
            : state_(std::exchange(other.state_, nullptr)), ticket_(other.ticket_) {}
        Permit& operator=(Permit&& other) noexcept;
        ~Permit() { release(); }

        void release() noexcept {
            if (state_ != nullptr) {
                give_back();
            }
        }
        explicit operator bool() const noexcept { return state_ != nullptr; }

    private:
        friend class Gate;
        void give_back() noexcept;

        State* state_ = nullptr;
        std::uint64_t ticket_ = 0;
    };

    /// `what` completes "waited for ...". Throws UsageError for a capacity of 0.
    Gate(std::size_t capacity, std::string what);
    Gate(const Gate&) = delete;
    Gate& operator=(const Gate&) = delete;
    ~Gate();

    /// Throws SelfDeadlock at once if this thread's own transactions hold every place. That
    /// error, and the one for a wait that runs out, name the holders. Throws Conflict at once if
    /// the holders wait at other gates for this thread.
    [[nodiscard]] Permit enter(Wait& wait);
    /// How many are waiting to enter.
    [[nodiscard]] std::size_t waiting() const;

private:
    template <class Connection>
    friend class Pool;
    enum class Capacity { strict, yields_to_deadlock };
    [[nodiscard]] Permit enter(Wait& wait, Capacity capacity);

    std::unique_ptr<State> state_;
};

namespace detail {
/// Keeps an object inherited through fork() alive for good: its destructor could harm the parent.
void keep_forever(const void* inherited) noexcept;
}  // namespace detail

/// Connections that are opened on demand and leased in the order of asking.
/// `bool Connection::healthy()` is asked before each reuse; a connection that says no is dropped.
/// A lease does not count against `size` while its transaction waits for another resource that the
/// asker holds up: each would wait for the other.
/// The child of a fork() neither reuses nor destroys the parent's connections.
template <class Connection>
class Pool {
public:
    /// Sole use of one connection, which goes back on destruction. It must not outlive its pool.
    class Lease {
    public:
        Lease(Lease&&) noexcept = default;
        Lease& operator=(Lease&&) = delete;
        ~Lease() {
            if (connection_) {
                pool_->put_back(std::move(connection_));
            }
        }

        Connection& operator*() const noexcept { return *connection_; }
        Connection* operator->() const noexcept { return connection_.get(); }
        /// Closes the connection instead of returning it. The lease is of no use afterwards.
        void discard() noexcept { connection_.reset(); }

    private:
        friend class Pool;
        Lease(Pool& pool, Gate::Permit permit, std::unique_ptr<Connection> connection)
            : pool_(&pool), permit_(std::move(permit)), connection_(std::move(connection)) {}

        Pool* pool_;
        Gate::Permit permit_;
        std::unique_ptr<Connection> connection_;
    };

    using Open = std::function<std::unique_ptr<Connection>(Wait&)>;

    Pool(std::size_t size, Open open)
        : gate_(size, "a pooled connection (pool_size is " + std::to_string(size) + ")"),
          size_(size),
          open_(std::move(open)) {}
    Pool(const Pool&) = delete;
    Pool& operator=(const Pool&) = delete;
    ~Pool() { clear(); }

    /// Throws as Gate::enter does, and whatever opening throws.
    [[nodiscard]] Lease acquire(Wait& wait) {
        auto permit = gate_.enter(wait, Gate::Capacity::yields_to_deadlock);
        while (auto connection = take_idle()) {
            if (connection->healthy()) {
                return Lease(*this, std::move(permit), std::move(connection));
            }
        }
        return Lease(*this, std::move(permit), open_(wait));
    }

    /// Closes the idle connections.
    void clear() noexcept {
        while (take_idle()) {
        }
    }

private:
    // The most recently used comes first: its caches are warm.
    std::unique_ptr<Connection> take_idle() noexcept {
        const std::lock_guard lock(mutex_);
        if (std::exchange(generation_, process_generation()) != process_generation()) {
            for (auto& inherited : idle_) {
                detail::keep_forever(inherited.release());
            }
            idle_.clear();
        }
        if (idle_.empty()) {
            return nullptr;
        }
        auto connection = std::move(idle_.back());
        idle_.pop_back();
        return connection;
    }

    void put_back(std::unique_ptr<Connection> connection) noexcept {
        const std::lock_guard lock(mutex_);
        try {
            // Connections that were opened beyond the size are likely to be needed again.
            if (idle_.size() / 2 < size_) {
                idle_.push_back(std::move(connection));
            }
        } catch (const std::bad_alloc&) {
            connection.reset();
        }
    }

    Gate gate_;
    std::size_t size_;
    Open open_;
    std::mutex mutex_;
    std::vector<std::unique_ptr<Connection>> idle_;
    std::uint64_t generation_ = process_generation();
};

}  // namespace jtx
