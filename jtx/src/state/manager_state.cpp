#include "state/manager_state.hpp"

#include <algorithm>
#include <cstdio>

#include "base/trace.hpp"

namespace jtx::detail {
namespace {

std::atomic<std::uint64_t> engines{0};

void print(const Error& error) noexcept {
    std::string line = error.what();
    std::ranges::replace(line, '\n', ' ');
    std::fprintf(stderr, "jtx: %s\n", line.c_str());
}

}  // namespace

Identity Slot::identify(Deadline deadline) {
    const auto identity = resource->identify(deadline);
    last_identity.store(identity, std::memory_order_relaxed);
    return identity;
}

bool Slot::can_decide(Deadline deadline) {
    try {
        if (traits.keeps_decisions) {
            identify(deadline);
        }
        return traits.keeps_decisions;
    } catch (const ReadOnly&) {
        return false;
    } catch (...) {
        std::rethrow_exception(resource_failure({.resource = name}));
    }
}

bool Slot::may_hold(const Decision& decision) const noexcept {
    const auto identity = last_identity.load(std::memory_order_relaxed);
    return traits.prepares &&
           (identity == Identity{} || std::ranges::count(decision.branches, identity) > 0);
}

Engine::Engine(Options options) : id_(++engines), tracing_(trace_wanted()) {
    set_options(std::move(options));
}

Engine::~Engine() {
    close_resources();
}

void Engine::set_options(Options options) {
    if (visited_) {
        throw UsageError("the manager's options cannot change after its first request");
    }
    if (!is_node_name(options.node)) {
        throw UsageError("the node name " + quote(options.node) +
                         " must be at most 28 letters, digits, dots, dashes and underscores");
    }
    if (options.single_resource && slots_.size() > 1) {
        throw UsageError("single_resource is set, but the manager has several resources");
    }
    options_ = std::move(options);
}

SlotRef Engine::add(const std::string& name, const std::type_info& type,
                    const std::function<std::unique_ptr<Resource>()>& make) {
    if (name.empty()) {
        throw UsageError("a resource needs a name");
    }
    try {
        auto resource = make();
        const std::lock_guard lock(mutex_);
        if (closed()) {
            throw UsageError("the manager is closed");
        }
        if (std::ranges::any_of(slots_, [&](const auto& slot) { return slot->name == name; })) {
            throw UsageError("the manager already has a resource of this name");
        }
        if (options_.single_resource && !slots_.empty()) {
            throw UsageError("single_resource is set, and the manager already has " +
                             quote(slots_.front()->name));
        }
        auto slot = std::make_unique<Slot>(name, type, slots_.size(), std::move(resource));
        if (slot->traits.prepares) {
            has_preparer_ = true;
        }
        const auto place = std::ranges::upper_bound(
            slots_, slot->traits.stage, {}, [](const auto& other) { return other->traits.stage; });
        return {id_, slots_.insert(place, std::move(slot))->get()};
    } catch (const Error& error) {
        ErrorDetails::locate(error, {.resource = name});
        throw;
    }
}

SlotRef Engine::find(std::string_view name, const std::type_info& type) const {
    std::string names;
    for (auto* slot : slots()) {
        if (slot->name != name) {
            names += (names.empty() ? "" : ", ") + quote(slot->name);
        } else if (slot->type == type) {
            return {id_, slot};
        } else {
            throw located(UsageError("it is of another type"), {.resource = name});
        }
    }
    throw UsageError("the manager has no resource named " + quote(name) + "; it has " +
                     (names.empty() ? "none" : names));
}

std::vector<Slot*> Engine::slots() const {
    const std::lock_guard lock(mutex_);
    std::vector<Slot*> slots(slots_.size());
    std::ranges::transform(slots_, slots.begin(), [](const auto& slot) { return slot.get(); });
    return slots;
}

void Engine::enter() {
    if ((visitors_.fetch_add(1) & closed_flag) != 0) {
        leave();
        throw UsageError("the manager is closed");
    }
    if (!visited_.load(std::memory_order_relaxed)) {
        visited_ = true;
    }
}

bool Engine::shut() noexcept {
    std::uint64_t nobody = 0;
    return visitors_.compare_exchange_strong(nobody, closed_flag) || closed();
}

void Engine::orphan() noexcept {
    visitors_ |= closed_flag;
    orphaned_ = true;
}

void Engine::close_resources() noexcept {
    if (resources_closed_.exchange(true)) {
        return;
    }
    for (auto* slot : slots()) {
        try {
            slot->resource->close();
        } catch (...) {
            const auto cause = std::current_exception();
            report(located(Error("closing it failed: " + message_of(cause), cause),
                           {.resource = slot->name}));
        }
    }
}

void Engine::report(const Error& error) const noexcept {
    try {
        if (options_.on_error && !orphaned_) {
            options_.on_error(error);
        } else {
            print(error);
        }
    } catch (...) {
        print(error);
    }
}

void Engine::emit(Event event, Clock::time_point started) const noexcept {
    if (!observed()) {
        return;
    }
    event.duration = Clock::now() - started;
    try {
        if (tracing_) {
            trace(event);
        }
        if (options_.observer && !orphaned_) {
            options_.observer(event);
        }
    } catch (...) {
        const auto cause = std::current_exception();
        report(
            located(Error("the observer threw, which changes nothing: " + message_of(cause), cause),
                    {event.transaction, event.name}));
    }
}

}  // namespace jtx::detail
