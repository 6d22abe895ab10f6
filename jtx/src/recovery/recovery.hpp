#pragma once

#include <map>
#include <set>
#include <vector>

#include "recovery/deciders.hpp"

namespace jtx::detail {

/// How long recovery waits for each call to a resource.
struct Patience {
    /// For listing, asking and forgetting.
    std::chrono::milliseconds brief;
    /// For calls that apply a branch's work.
    std::chrono::milliseconds working;
    Deadline overall = no_deadline;

    [[nodiscard]] Deadline for_brief() const noexcept { return std::min(after(brief), overall); }
    [[nodiscard]] Deadline for_work() const noexcept { return std::min(after(working), overall); }
};

/// One pass over all resources of a manager. Call one of its three operations, once.
class Recovery {
public:
    Recovery(Engine& engine, Patience patience);

    RecoveryReport recover();
    std::vector<BranchReport> in_doubt();
    RecoveryReport resolve(TransactionId transaction, Verdict verdict);

    /// Whether the pass left work on that resource which a later one may be able to do.
    [[nodiscard]] bool left_work(const Slot& slot) const { return unfinished_.contains(&slot); }
    /// Tells the error handler of each resource that could not be read.
    void report_troubles() const;

private:
    struct Source {
        Slot* slot;
        std::vector<Decision> decisions{};
        Listing listing{};
        std::exception_ptr trouble{};
    };

    template <class Step>
    void attempt(Source& source, const Step& step);
    void survey();
    BranchReport describe(const Holder& holder, std::string reason);
    void wait_for_owner(const Holder& holder);
    void settle(const std::vector<Holder>& branches, const Ruling& ruling);
    [[nodiscard]] const Source* unread_before(const Slot& slot, const Ruling& ruling) const;
    void sweep(const Source& decider);

    Engine& engine_;
    const Patience patience_;
    Clock::time_point listed_at_{};
    Deciders deciders_;
    std::vector<Source> sources_;
    /// Each transaction's branches, in commit order.
    std::map<TransactionId, std::vector<Holder>> prepared_;
    std::set<TransactionId> unsettled_;
    std::set<const Slot*> unfinished_;
    RecoveryReport report_;
};

}  // namespace jtx::detail
