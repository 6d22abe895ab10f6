#pragma once

#include <functional>
#include <map>
#include <set>
#include <span>
#include <vector>

#include "recovery/settle.hpp"

namespace jtx::detail {

/// One run over all resources of a manager. Call one of its operations, once.
class Recovery {
public:
    Recovery(ManagerState& manager, RecoveryTimeouts& timeouts);

    /// Whether recovery that nobody asked for is to leave a branch to its owner for now.
    using LeaveAlone = std::function<bool(const BranchInResource&)>;

    /// With `leave_alone` it never waits for an owner, and skips what other threads are at work on.
    RecoveryReport recover(const LeaveAlone& leave_alone = nullptr);
    std::vector<BranchReport> in_doubt();
    RecoveryReport resolve(TransactionId transaction, Verdict verdict);
    Identity renew_identity(ResourceEntry& entry);

    /// Whether the run left work on that resource which a later one may be able to do.
    [[nodiscard]] bool left_work(const ResourceEntry& entry) const {
        return unfinished_.contains(&entry);
    }
    /// Tells the error handler of each resource that could not be read.
    void report_troubles() const;

private:
    /// What one resource stores.
    struct Source {
        ResourceEntry* entry;
        std::vector<Decision> decisions{};
        Listing listing{};
        std::exception_ptr trouble{};
    };

    template <class Step>
    void attempt(Source& source, const Step& step);
    void survey();
    void repair(Source& source);
    BranchReport describe(const BranchInResource& holder, std::string reason);
    void wait_for_owner(const BranchInResource& holder);
    void ask_and_apply(std::span<const BranchInResource> branches);
    void apply(std::span<const BranchInResource> branches, const Ruling& ruling);
    Ruling foresee(const BranchInResource& holder);
    void sweep(const Source& decider);

    ManagerState& manager_;
    RecoveryTimeouts& timeouts_;
    ResourceFinder finder_;
    Clock::time_point listed_at_{};
    std::vector<Source> sources_;
    /// Each transaction's branches, in commit order.
    std::map<TransactionId, std::vector<BranchInResource>> prepared_;
    std::map<TransactionId, const Decision*> records_;
    std::set<TransactionId> unsettled_;
    std::set<const ResourceEntry*> unfinished_;
    RecoveryReport report_;
};

}  // namespace jtx::detail
