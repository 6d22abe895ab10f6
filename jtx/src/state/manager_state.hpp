#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <typeinfo>
#include <vector>

#include <jtx/manager.hpp>

#include "base/error_details.hpp"
#include "support/clock.hpp"

namespace jtx::detail {

/// A decision whose branches are all finished, and the resources that held them.
struct Finished {
    TransactionId transaction;
    std::vector<ResourceEntry*> holders;
};

/// A registered resource.
struct ResourceEntry {
    ResourceEntry(std::string given_name, const std::type_info& given_type,
                  std::size_t given_position, std::unique_ptr<Resource> given_resource)
        : name(std::move(given_name)),
          type(given_type),
          position(given_position),
          resource(std::move(given_resource)) {}

    /// Calls Resource::identify, and remembers the result in `last_identity`.
    Identity identify(Deadline deadline);
    /// Whether it keeps decisions and can be written. Finding out may store its identity.
    bool can_decide(Deadline deadline);

    const std::string name;
    const std::type_info& type;
    const std::size_t position;
    const std::unique_ptr<Resource> resource;
    const Traits traits = resource->traits();

    std::atomic<Identity> last_identity{};  // zero until one is seen
    std::atomic<bool> used{false};
    std::atomic<bool> obstacle_reported{false};
    /// How many of this manager's branches have held, since they began, the lock that asking takes.
    std::atomic<int> lock_holders{0};

    // The rest serves recovery/auto_recovery.hpp.
    std::atomic<bool> recovery_due{false};
    /// Unlike recovery, a look goes further only if it finds a branch that it has seen before.
    std::atomic<bool> look_due{false};
    std::atomic<Clock::time_point> next_look{};
    // Only the thread that is recovering uses these three.
    Deadline retry_at{};
    Clock::duration back_off{};
    std::map<TransactionId, Clock::time_point> first_seen{};
    std::mutex finished_mutex{};
    /// The decisions that it keeps for this manager: those whose branches are finished, and those
    /// whose finish is also known to be durable.
    std::vector<Finished> finished{};
    std::vector<TransactionId> forgettable{};
};

/// A manager's state. Transactions share it, so that they can outlive their manager safely.
class ManagerState {
public:
    using Options = JtxTransactionManager::Options;

    /// Keeps the manager from closing for as long as it lives.
    class Visit {
    public:
        /// Throws UsageError if the manager is closed.
        explicit Visit(ManagerState& manager) : manager_(manager) { manager.enter(); }
        Visit(const Visit&) = delete;
        Visit& operator=(const Visit&) = delete;
        ~Visit() { manager_.leave(); }

    private:
        ManagerState& manager_;
    };

    explicit ManagerState(Options options);
    ManagerState(const ManagerState&) = delete;
    ManagerState& operator=(const ManagerState&) = delete;
    ~ManagerState();

    [[nodiscard]] const Options& options() const noexcept { return options_; }
    void set_options(Options options);

    ResourceRef add(const std::string& name, const std::type_info& type,
                    const std::function<std::unique_ptr<Resource>()>& make);
    [[nodiscard]] ResourceRef find(std::string_view name, const std::type_info& type) const;
    [[nodiscard]] ResourceEntry& find(std::string_view name) const;
    /// Null for a handle that is empty or comes from another manager.
    [[nodiscard]] ResourceEntry* entry(ResourceRef ref) const noexcept {
        return ref.manager == id_ ? ref.entry : nullptr;
    }
    /// All resources, ordered by stage and then by when they were added.
    [[nodiscard]] std::vector<ResourceEntry*> resources() const;
    [[nodiscard]] std::size_t resource_count() const noexcept { return resource_count_; }
    [[nodiscard]] bool has_preparer() const noexcept { return has_preparer_; }

    /// Each TransactionState and each run of recovery enters when it starts, and leaves when it
    /// ends.
    void enter();
    void leave() noexcept { --visitors_; }
    [[nodiscard]] bool closed() const noexcept { return (visitors_ & closed_flag) != 0; }
    /// Makes `enter` throw from now on. Returns false, and changes nothing, if anyone has not left.
    bool shut() noexcept;
    /// For a manager that is destroyed: makes `enter` throw, and stops calling the user's handler
    /// and observer.
    void orphan() noexcept;
    void close_resources() noexcept;

    /// Has the resource recovered soon, at a moment when the thread that does it holds no locks.
    void schedule_recovery(ResourceEntry& entry) noexcept {
        entry.recovery_due = true;
        recovery_due = true;
    }

    void report(const Error& error) const noexcept;
    /// The time for an event's `started`. Reads the clock only if someone observes.
    [[nodiscard]] Clock::time_point stopwatch() const noexcept {
        return observed() ? Clock::now() : Clock::time_point{};
    }
    [[nodiscard]] bool observed() const noexcept { return tracing_ || options_.observer; }
    void emit(Event event, Clock::time_point started) const noexcept;

    std::atomic<std::size_t> open_transactions{0};
    std::atomic<bool> recovery_due{false};
    /// While a thread recovers unasked, this is its process's generation plus 1. The child of a
    /// fork() thus never takes the parent's thread for its own.
    std::atomic<std::uint64_t> recovering_process{0};

private:
    static constexpr std::uint64_t closed_flag = std::uint64_t{1} << 63U;

    const std::uint64_t id_;
    const bool tracing_;
    Options options_;
    std::atomic<std::uint64_t> visitors_{0};
    std::atomic<bool> visited_{false};
    std::atomic<bool> orphaned_{false};
    std::atomic<bool> resources_closed_{false};
    std::atomic<bool> has_preparer_{false};
    std::atomic<std::size_t> resource_count_{0};
    mutable std::mutex mutex_;
    std::vector<std::unique_ptr<ResourceEntry>> resources_;
};

}  // namespace jtx::detail
