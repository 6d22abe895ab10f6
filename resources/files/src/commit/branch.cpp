#include "commit/branch.hpp"

#include <algorithm>
#include <exception>
#include <utility>

#include "root/apply.hpp"
#include "transaction/isolation.hpp"

namespace jtx::detail::files {
namespace {

std::string message_of(const std::exception& error) {
    const auto* own = dynamic_cast<const Error*>(&error);
    return std::string(own != nullptr ? own->message() : error.what());
}

}  // namespace

void FileBranch::check(NextStep next) {
    if (next != NextStep::release) {
        plan_writes();
    } else if (work_.used()) {
        check_reads();
    }
}

void FileBranch::check_reads() {
    // The lock keeps what was read as it is until the other resources have committed.
    const bool others_write = !context_.alone() && !context_.read_only();
    View view(site(), work_.staging());
    guard_ = run_undisturbed(root_, context_, view,
                             others_write ? Locking::if_possible : Locking::if_disturbed,
                             [&] { work_.replay(view); });
    if (view.mark() != 0) {
        throw Conflict("a folder that this transaction found in place has been removed");
    }
}

void FileBranch::plan_writes() {
    if (plan_) {
        return;
    }
    work_.staging().sync();  // The slow part needs no lock.
    View& view = final_view_.emplace(site(), work_.staging());
    try {
        guard_ = run_undisturbed(root_, context_, view, Locking::always, [&] {
            plan_.reset();
            work_.replay(view);
            plan_.emplace(site(), work_.staging(), view);
        });
        work_.staging().sync();
    } catch (...) {
        plan_.reset();
        throw;
    }
}

void FileBranch::claim(const Decision& decision, std::span<const TransactionId> obsolete) {
    plan_writes();
    root_.forget(obsolete);
    // Whoever asks waits for the lock, so the record itself can come with the commit.
    decision_ = decision;
    root_.claimed = decision.transaction;
}

void FileBranch::drop_claim() noexcept {
    if (decision_ && guard_) {
        root_.claimed.reset();
    }
}

std::optional<Decision> FileBranch::read_decision(TransactionId transaction) {
    return root_.read_decision(transaction);
}

void FileBranch::commit() {
    plan_writes();
    drop_claim();
    if (const auto single = plan_->single(); single && !decision_) {
        commit_single(*single);
    } else if (!plan_->empty() || decision_) {
        commit_batch();
    }
}

void FileBranch::commit_single(const Plan::Single& change) {
    Disk& disk = site().disk;
    if (change.to.empty()) {
        disk.remove(change.from);
    } else {
        rename_patiently(disk, change.from, change.to);
    }
    plan_->keep_staged();
    try {
        const std::string source = parent_of(change.from);
        if (!change.to.empty()) {
            disk.sync_folder(parent_of(change.to));
        }
        if (source != site().stage && (change.to.empty() || source != parent_of(change.to))) {
            disk.sync_folder(source);
        }
    } catch (const std::exception& error) {
        throw OutcomeUnknown(
            "the change is made, but a power loss could undo it: " + message_of(error), {},
            std::current_exception());
    }
}

void FileBranch::sync_staged_names() {
    if (plan_->has_staged()) {
        site().disk.sync_folder(site().stage);
    }
}

/// Appends the record that names the staged files, which belong to the log from then on.
void FileBranch::open_batch(Record record) {
    record.batch = work_.staging().batch();
    record.changes = plan_->changes();
    root_.log().append(std::move(record));
    plan_->keep_staged();
}

void FileBranch::commit_batch() {
    const std::string& batch = work_.staging().batch();
    sync_staged_names();
    open_batch({.type = Record::Type::commit, .decision = decision_});
    try {
        root_.log().sync();  // The point of no return.
    } catch (const std::exception& error) {
        if (best_effort([&] { root_.abort(batch); })) {
            throw;
        }
        throw OutcomeUnknown(
            "the commit could be neither stored nor cancelled for certain: " + message_of(error),
            {}, std::current_exception());
    }
    try {
        root_.complete(batch, true);
    } catch (const std::exception& error) {
        throw Pending(message_of(error), std::current_exception());
    }
}

Vote FileBranch::prepare(const PreparedBranch& label) {
    plan_writes();
    Record record{.type = Record::Type::prepare, .label = label};
    const Footprint& footprint = final_view_->footprint();
    std::ranges::copy_if(footprint.read, std::back_inserter(record.reads), [&](const auto& path) {
        return path != "." && (path.ends_with('/') || !footprint.written.contains(path));
    });
    open_batch(std::move(record));
    prepared_ = true;
    // Either may become durable first, since nothing is decided before both are.
    root_.log().sync([&] { sync_staged_names(); });
    return Vote::prepared;
}

BranchEnd FileBranch::finish(Verdict verdict) {
    const std::string& batch = work_.staging().batch();
    prepared_ = false;
    if (root_.find(batch)) {
        return root_.finish(batch, verdict, true);
    }
    // Under this branch's lock, only recovery on its own thread can have ended it.
    const bool applied = root_.log().inspect([&](const Ledger& ledger) {
        return std::ranges::any_of(ledger.applied,
                                   [&](const auto& record) { return record->batch == batch; });
    });
    if (applied) {
        return {BranchState::committed};
    }
    return {verdict == Verdict::roll_back ? BranchState::rolled_back : BranchState::unknown};
}

/// What is staged and not in the log goes with the branch.
void FileBranch::rollback() {
    drop_claim();
    if (prepared_) {
        finish(Verdict::roll_back);
    }
}

}  // namespace jtx::detail::files
