#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <string>
#include <typeinfo>
#include <vector>

#include <jtx/manager.hpp>

#include "support/clock.hpp"
#include "base/error_details.hpp"

namespace jtx::detail {

/// A decision whose branches are all finished, and the resources that held them.
struct Finished {
    TransactionId transaction;
    std::vector<Slot*> holders;
};

/// A registered resource.
struct Slot {
    Slot(std::string given_name, const std::type_info& given_type, std::size_t given_position,
         std::unique_ptr<Resource> given_resource)
        : name(std::move(given_name)),
          type(given_type),
          position(given_position),
          resource(std::move(given_resource)) {}

    /// Resource::identify, remembered in `last_identity`.
    Identity identify(Deadline deadline);
    /// Whether it keeps decisions, and can be written. Finding out identifies it.
    bool can_decide(Deadline deadline);
    /// Whether a branch of `decision` could be here, as far as is known without asking.
    [[nodiscard]] bool may_hold(const Decision& decision) const noexcept;

    const std::string name;
    const std::type_info& type;
    const std::size_t position;
    const std::unique_ptr<Resource> resource;
    const Traits traits = resource->traits();

    std::atomic<Identity> last_identity{};  // zero until one is seen
    std::atomic<bool> used{false};
    std::atomic<bool> obstacle_reported{false};

    // See upkeep.hpp. The thread that does the upkeep owns `retry_at` and `back_off`.
    std::atomic<bool> recovery_due{false};
    std::atomic<Clock::time_point> looked_at{};
    Deadline retry_at{};
    Clock::duration back_off{};
    std::mutex finished_mutex{};
    std::vector<Finished> finished{};
};

/// A manager's state. Transactions share it, so that they can outlive their manager safely.
class Engine {
public:
    using Options = JtxTransactionManager::Options;

    /// Keeps the engine from closing for as long as it lives.
    class Visit {
    public:
        /// Throws UsageError if the engine is closed.
        explicit Visit(Engine& engine) : engine_(engine) { engine.enter(); }
        Visit(const Visit&) = delete;
        Visit& operator=(const Visit&) = delete;
        ~Visit() { engine_.leave(); }

    private:
        Engine& engine_;
    };

    explicit Engine(Options options);
    Engine(const Engine&) = delete;
    Engine& operator=(const Engine&) = delete;
    ~Engine();

    [[nodiscard]] const Options& options() const noexcept { return options_; }
    void set_options(Options options);

    SlotRef add(const std::string& name, const std::type_info& type,
                const std::function<std::unique_ptr<Resource>()>& make);
    [[nodiscard]] SlotRef find(std::string_view name, const std::type_info& type) const;
    /// Null for a handle that is empty or comes from another manager.
    [[nodiscard]] Slot* slot(SlotRef ref) const noexcept {
        return ref.manager == id_ ? ref.slot : nullptr;
    }
    /// By stage, then in the order of adding.
    [[nodiscard]] std::vector<Slot*> slots() const;
    [[nodiscard]] bool has_preparer() const noexcept { return has_preparer_; }

    /// Each open transaction, stretch and recovery counts itself in, and out.
    void enter();
    void leave() noexcept { --visitors_; }
    [[nodiscard]] bool closed() const noexcept { return (visitors_ & closed_flag) != 0; }
    /// Refuses all who come later. Returns false, and changes nothing, if anyone is in.
    bool shut() noexcept;
    /// Refuses all who come later, and stops calling the owner's handler and observer.
    void orphan() noexcept;
    void close_resources() noexcept;

    void report(const Error& error) const noexcept;
    /// The time for an event's `started`. Reads the clock only if someone observes.
    [[nodiscard]] Clock::time_point stopwatch() const noexcept {
        return observed() ? Clock::now() : Clock::time_point{};
    }
    [[nodiscard]] bool observed() const noexcept { return tracing_ || options_.observer; }
    void emit(Event event, Clock::time_point started) const noexcept;

    std::atomic<std::size_t> open_transactions{0};
    std::atomic<bool> recovery_due{false};
    /// While a thread does the upkeep: its process's generation plus 1, which no child inherits.
    std::atomic<std::uint64_t> upkeeper{0};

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
    mutable std::mutex mutex_;
    std::vector<std::unique_ptr<Slot>> slots_;
};

}  // namespace jtx::detail
