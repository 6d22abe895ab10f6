#pragma once

#include <functional>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "state/manager_state.hpp"

namespace jtx::detail {

/// How long a request may be kept waiting, for each resource, by recovery that it did not ask for.
inline constexpr std::chrono::milliseconds unasked_limit{250};

/// Bounds the calls that one run of recovery makes to resources. The calls to one resource that
/// fail share one limit, so a stalled resource costs the same however many branches need it.
class RecoveryTimeouts {
public:
    RecoveryTimeouts(std::chrono::milliseconds for_looking, std::chrono::milliseconds for_finishing,
                     Deadline overall = no_deadline) noexcept
        : for_looking_(for_looking), for_finishing_(for_finishing), overall_(overall) {}

    /// Runs `call(Resource&, Deadline)`, which lists, asks or forgets.
    template <class Call>
    auto look(const ResourceEntry& entry, const Call& call) {
        return within(for_looking_, entry, call);
    }
    /// The same for a call that applies a branch's work, and so may take longer.
    template <class Call>
    auto finish(const ResourceEntry& entry, const Call& call) {
        return within(for_finishing_, entry, call);
    }

private:
    template <class Call>
    auto within(std::chrono::milliseconds limit, const ResourceEntry& entry, const Call& call) {
        auto& [wasted, failure] = failures_[&entry];
        if (wasted >= limit) {
            std::rethrow_exception(failure);
        }
        const auto started = Clock::now();
        try {
            return call(*entry.resource, std::min(after(limit - wasted, started), overall_));
        } catch (const PartialCommit&) {
            throw;  // The call has done its work, and tells what it left out.
        } catch (...) {
            wasted += std::chrono::round<std::chrono::milliseconds>(Clock::now() - started);
            failure = std::current_exception();
            throw;
        }
    }

    struct Failures {
        std::chrono::milliseconds wasted{};
        std::exception_ptr last{};
    };

    std::chrono::milliseconds for_looking_;
    std::chrono::milliseconds for_finishing_;
    Deadline overall_;
    std::map<const ResourceEntry*, Failures> failures_;
};

/// Finds a manager's resources by the identities that they store. It reads each at most once, so
/// make a new one for each run of recovery.
class ResourceFinder {
public:
    using Filter = std::function<bool(const ResourceEntry&)>;

    struct Match {
        /// Null if no resource that answers has the identity.
        ResourceEntry* entry = nullptr;
        /// Whether it had the identity only before it was copied.
        bool by_former_identity = false;
        /// Without a match: a resource that could be the one but does not answer, and why not.
        const ResourceEntry* unreadable = nullptr;
        std::string trouble{};
    };

    ResourceFinder(ManagerState& manager, RecoveryTimeouts& timeouts);

    [[nodiscard]] ManagerState& manager() const noexcept { return manager_; }
    [[nodiscard]] RecoveryTimeouts& timeouts() const noexcept { return timeouts_; }

    /// Looks among the resources that `filter` admits, and prefers a present identity.
    Match find(Identity identity, const Filter& filter);
    Match find_decider(Identity identity);
    /// Saves reading an identity that the caller has just read.
    void note(const ResourceEntry& entry, std::optional<Identity> identity);

private:
    struct Known {
        ResourceEntry* entry;
        std::optional<std::vector<Identity>> present{};  // one or none
        std::optional<std::vector<Identity>> former{};
        std::optional<std::string> trouble{};
    };

    bool has(Known& known, Identity identity, bool former);

    ManagerState& manager_;
    RecoveryTimeouts& timeouts_;
    std::vector<Known> known_;
};

}  // namespace jtx::detail
