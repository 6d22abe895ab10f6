#pragma once

#include <optional>
#include <span>
#include <vector>

#include <jtx/resource.hpp>

#include "plan.hpp"
#include "root/root.hpp"
#include "transaction/workspace.hpp"

namespace jtx::detail::files {

/// One transaction's share of a root. It holds nothing until `check`, and then only its own paths.
class FileBranch final : public Branch {
public:
    FileBranch(Root& root, Context& context)
        : root_(root), context_(context), work_(root, context), identity_(root.log().identity()) {}

    [[nodiscard]] Workspace& work() { return work_; }
    [[nodiscard]] const Site& site() const { return root_.site(); }

    void commit() override;
    void rollback() override;
    [[nodiscard]] bool wrote() override;
    void check(NextStep next) override;

    void set_savepoint() override { work_.set_savepoint(); }
    void release_savepoint() override { work_.release_savepoint(); }
    void roll_back_to_savepoint() override { work_.roll_back_to_savepoint(); }

    Vote prepare(const PreparedBranch& label) override;
    BranchEnd finish(Verdict verdict) override;

    void claim(const Decision& decision, std::span<const TransactionId> obsolete) override;
    /// Whoever holds the decider's lock may be waiting for this branch's paths.
    [[nodiscard]] bool blocks_asking() const noexcept override { return state_ == State::prepared; }
    std::optional<Decision> read_decision(TransactionId transaction) override;
    [[nodiscard]] bool is_awaited() noexcept override;

private:
    /// The last record that the log has of the branch's batch, unless that has ended.
    enum class State { unrecorded, holding, prepared, committed };

    void check_reads();
    void plan_writes();
    bool plan_without_state();
    void hold(RootLock::Guard guard);
    void commit_single();
    void commit_batch();
    [[nodiscard]] Log::Sync open_batch(Record record);
    [[nodiscard]] std::vector<Change> changes_for_log();
    [[nodiscard]] bool sync_uncarried(const Record& batch);
    void sync_carried();
    void let_go() noexcept;
    [[nodiscard]] std::vector<std::string> paths_only_read();

    Root& root_;
    Context& context_;
    Workspace work_;
    /// The root's identity as the other resources of this transaction may have been told it.
    std::optional<Identity> identity_;
    /// The transaction as it runs on the locked root, and what that takes.
    std::optional<View> final_view_;
    std::optional<Plan> plan_;
    State state_ = State::unrecorded;
    std::optional<Decision> decision_;
    std::vector<TransactionId> obsolete_;

    /// Kept only where the disk is too full for a record to hold the paths.
    RootLock::Guard guard_;
    /// Whoever asks for the decision waits for this. It must outlast `busy_`.
    std::optional<RootLock::Busy> claim_;
    std::optional<RootLock::Busy> busy_;
};

}  // namespace jtx::detail::files
