#pragma once

#include <optional>
#include <span>
#include <vector>

#include <jtx/resource.hpp>

#include "commit/plan.hpp"
#include "root/root.hpp"
#include "transaction/workspace.hpp"

namespace jtx::detail::files {

/// One transaction's share of a root. It takes no lock until `check`.
class FileBranch final : public Branch {
public:
    FileBranch(Root& root, Context& context)
        : root_(root), context_(context), work_(root, context) {}
    ~FileBranch() override { drop_claim(); }

    [[nodiscard]] Workspace& work() { return work_; }
    [[nodiscard]] const Site& site() const { return root_.site(); }

    void commit() override;
    void rollback() override;
    [[nodiscard]] bool wrote() override { return work_.changed(); }
    void check(NextStep next) override;

    void set_savepoint() override { work_.set_savepoint(); }
    void release_savepoint() override { work_.release_savepoint(); }
    void roll_back_to_savepoint() override { work_.roll_back_to_savepoint(); }

    Vote prepare(const PreparedBranch& label) override;
    BranchEnd finish(Verdict verdict) override;

    void claim(const Decision& decision, std::span<const TransactionId> obsolete) override;
    [[nodiscard]] bool blocks_asking() const noexcept override { return bool(guard_); }
    std::optional<Decision> read_decision(TransactionId transaction) override;

private:
    void check_reads();
    void plan_writes();
    void commit_single(const Plan::Single& change);
    void commit_batch();
    void sync_staged_names();
    void open_batch(Record record);
    void drop_claim() noexcept;

    Root& root_;
    Context& context_;
    Workspace work_;
    RootLock::Guard guard_;
    /// The transaction as it runs on the locked root, and what that takes.
    std::optional<View> final_view_;
    std::optional<Plan> plan_;
    std::optional<Decision> decision_;
    /// Whether the log holds a `prepare` record that nothing has ended.
    bool prepared_ = false;
};

}  // namespace jtx::detail::files
