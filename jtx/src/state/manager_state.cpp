#include "state/manager_state.hpp"

#include <algorithm>
#include <cstdio>

#include "base/trace.hpp"

namespace jtx::detail {
namespace {

std::atomic<std::uint64_t> managers{0};

void print(const Error& error) noexcept {
    std::string line = error.what();
    std::ranges::replace(line, '\n', ' ');
    std::fprintf(stderr, "jtx: %s\n", line.c_str());
}

}  // namespace

Identity ResourceEntry::identify(Deadline deadline) {
    const auto identity = resource->identify(deadline);
    last_identity.store(identity, std::memory_order_relaxed);
    return identity;
}

bool ResourceEntry::can_decide(Deadline deadline) {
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

ManagerState::ManagerState(Options options) : id_(++managers), tracing_(trace_wanted()) {
    set_options(std::move(options));
}

ManagerState::~ManagerState() {
    close_resources();
}

void ManagerState::set_options(Options options) {
    if (closed()) {
        throw UsageError("the manager is closed");
    }
    if (visited_) {
        throw UsageError("the manager's options cannot change after its first request");
    }
    if (!is_node_name(options.node)) {
        throw UsageError("the node name " + quote(options.node) +
                         " must be at most 28 letters, digits, dots, dashes and underscores");
    }
    if (options.single_resource && resources_.size() > 1) {
        throw UsageError("single_resource is set, but the manager has several resources");
    }
    options_ = std::move(options);
}

ResourceRef ManagerState::add(const std::string& name, const std::type_info& type,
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
        if (std::ranges::any_of(resources_,
                                [&](const auto& entry) { return entry->name == name; })) {
            throw UsageError("the manager already has a resource of this name");
        }
        if (options_.single_resource && !resources_.empty()) {
            throw UsageError("single_resource is set, and the manager already has " +
                             quote(resources_.front()->name));
        }
        auto entry =
            std::make_unique<ResourceEntry>(name, type, resources_.size(), std::move(resource));
        ++resource_count_;
        if (entry->traits.prepares) {
            has_preparer_ = true;
        }
        const auto position =
            std::ranges::upper_bound(resources_, entry->traits.stage, {},
                                     [](const auto& other) { return other->traits.stage; });
        return {id_, resources_.insert(position, std::move(entry))->get()};
    } catch (const Error& error) {
        ErrorDetails::locate(error, {.resource = name});
        throw;
    }
}

ResourceRef ManagerState::find(std::string_view name, const std::type_info& type) const {
    auto& entry = find(name);
    if (entry.type != type) {
        throw located(UsageError("it is of another type"), {.resource = name});
    }
    return {id_, &entry};
}

ResourceEntry& ManagerState::find(std::string_view name) const {
    std::string names;
    for (auto* entry : resources()) {
        if (entry->name == name) {
            return *entry;
        }
        names += (names.empty() ? "" : ", ") + quote(entry->name);
    }
    throw UsageError("the manager has no resource named " + quote(name) + "; it has " +
                     (names.empty() ? "none" : names));
}

std::vector<ResourceEntry*> ManagerState::resources() const {
    const std::lock_guard lock(mutex_);
    std::vector<ResourceEntry*> resources(resources_.size());
    std::ranges::transform(resources_, resources.begin(),
                           [](const auto& entry) { return entry.get(); });
    return resources;
}

void ManagerState::enter() {
    if ((visitors_.fetch_add(1) & closed_flag) != 0) {
        leave();
        throw UsageError("the manager is closed");
    }
    if (!visited_.load(std::memory_order_relaxed)) {
        visited_ = true;
    }
}

bool ManagerState::shut() noexcept {
    std::uint64_t nobody = 0;
    return visitors_.compare_exchange_strong(nobody, closed_flag) || closed();
}

void ManagerState::orphan() noexcept {
    visitors_ |= closed_flag;
    orphaned_ = true;
}

void ManagerState::close_resources() noexcept {
    if (resources_closed_.exchange(true)) {
        return;
    }
    for (auto* entry : resources()) {
        try {
            entry->resource->close();
        } catch (...) {
            const auto cause = std::current_exception();
            report(located(Error("closing it failed: " + message_of(cause), cause),
                           {.resource = entry->name}));
        }
    }
}

void ManagerState::report(const Error& error) const noexcept {
    ErrorDetails::withdraw_no_effect(error);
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

void ManagerState::emit(Event event, Clock::time_point started) const noexcept {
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
