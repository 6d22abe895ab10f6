#include "recovery/resource_finder.hpp"

#include <algorithm>

namespace jtx::detail {
namespace {

std::vector<Identity> one_or_none(std::optional<Identity> identity) {
    return identity ? std::vector{*identity} : std::vector<Identity>{};
}

}  // namespace

ResourceFinder::ResourceFinder(ManagerState& manager, RecoveryTimeouts& timeouts)
    : manager_(manager), timeouts_(timeouts) {
    for (auto* entry : manager.resources()) {
        known_.push_back({entry});
    }
}

void ResourceFinder::note(const ResourceEntry& entry, std::optional<Identity> identity) {
    if (const auto known = std::ranges::find(known_, &entry, &Known::entry);
        known != known_.end()) {
        known->present = one_or_none(identity);
    }
}

bool ResourceFinder::has(Known& known, Identity identity, bool former) {
    auto& identities = former ? known.former : known.present;
    try {
        if (!identities && !known.trouble) {
            identities = timeouts_.look(*known.entry, [&](Resource& resource, Deadline deadline) {
                if (former) {
                    return resource.former_identities(deadline);
                }
                return one_or_none(known.entry->traits.keeps_decisions
                                       ? resource.stored_identity(deadline)
                                       : resource.list_prepared(deadline).identity);
            });
        }
    } catch (...) {
        known.trouble = message_of(std::current_exception());
    }
    return identities && std::ranges::count(*identities, identity) > 0;
}

ResourceFinder::Match ResourceFinder::find(Identity identity, const Filter& filter) {
    for (const bool former : {false, true}) {
        for (auto& known : known_) {
            if (filter(*known.entry) && has(known, identity, former)) {
                return {known.entry, former};
            }
        }
    }
    for (const auto& known : known_) {
        if (known.trouble && filter(*known.entry)) {
            return {.unreadable = known.entry, .trouble = *known.trouble};
        }
    }
    return {};
}

ResourceFinder::Match ResourceFinder::find_decider(Identity identity) {
    return find(identity, [](const ResourceEntry& entry) { return entry.traits.keeps_decisions; });
}

}  // namespace jtx::detail
