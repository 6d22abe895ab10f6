#include "branch.hpp"

#include <algorithm>
#include <exception>
#include <iterator>
#include <utility>

#include "root/recovery.hpp"
#include "support/clock.hpp"
#include "transaction/isolation.hpp"

namespace jtx::detail::files {
namespace {

/// A rollback that cannot get the root's lock in this time leaves its branch to recovery.
constexpr std::chrono::milliseconds rollback_wait{1000};

std::string cause_of(const std::exception& error) {
    const auto* own = dynamic_cast<const Error*>(&error);
    return std::string(own != nullptr ? own->message() : error.what());
}

}  // namespace

bool FileBranch::wrote() {
    identity_ = root_.log().identity();
    return work_.changed();
}

void FileBranch::check(NextStep next) {
    if (next != NextStep::release) {
        plan_writes();
    } else if (work_.used()) {
        check_reads();
    }
}

void FileBranch::check_reads() {
    // What was read must stay as it is until the other resources have committed.
    const bool others_write = !context_.alone() && !context_.read_only();
    View& view = final_view_.emplace(site(), work_.staging());
    auto guard = run_undisturbed(root_, context_, view,
                                 others_write ? Purpose::hold_if_possible : Purpose::look,
                                 [&] { work_.replay(view); });
    if (view.mark() != 0) {
        throw Conflict("a folder that this transaction found in place has been removed");
    }
    if (guard && others_write) {
        hold(std::move(guard));
    }
}

void FileBranch::plan_writes() {
    if (plan_) {
        return;
    }
    Staging& staging = work_.staging();
    staging.batch();
    // What the log will not carry is synced before the paths are held.
    if (const auto files = staging.unsynced();
        !are_small(files) || (context_.alone() && files.size() == 1)) {
        staging.sync();
    }
    View& view = final_view_.emplace(site(), staging);
    try {
        hold(run_undisturbed(root_, context_, view, Purpose::hold, [&] {
            plan_.reset();
            work_.replay(view);
            plan_.emplace(site(), staging, view);
        }));
    } catch (const ResourceError& error) {
        if (!is_out_of_room(error) || !plan_without_state()) {
            throw;
        }
    }
    plan_->stage();
    // One system call that is the whole transaction can be left to fail by itself.
    if (!plan_->is_single() || !context_.alone()) {
        plan_->check_puts();
        if (plan_->has_takes() && busy_) {
            root_.restore_stage();
        }
    }
    Wait wait(context_, root_.lock_timeout());
    plan_->wait_for_other_programs(wait);
}

/// A disk can be too full for jtx's state to be created. No other commit can run then, so a file
/// may be removed or renamed without a lock.
bool FileBranch::plan_without_state() {
    if (root_.log().refresh()) {
        return false;
    }
    View& view = final_view_.emplace(site(), work_.staging());
    work_.replay(view);
    plan_.emplace(site(), work_.staging(), view);
    return plan_->is_single() && plan_->makes_nothing();
}

std::vector<std::string> FileBranch::paths_only_read() {
    const Footprint& footprint = final_view_->footprint();
    std::vector<std::string> paths;
    std::ranges::copy_if(footprint.read, std::back_inserter(paths), [&](const auto& path) {
        return path != "." && (path.ends_with('/') || !footprint.written.contains(path));
    });
    return paths;
}

/// Trades the root's lock for a record that holds only this branch's paths.
void FileBranch::hold(RootLock::Guard guard) {
    busy_.emplace(root_.locks(), work_.staging().batch());
    try {
        root_.append({.type = Record::Type::hold,
                      .batch = busy_->name(),
                      .changes = plan_ ? plan_->paths() : std::vector<Change>(),
                      .reads = paths_only_read()});
        state_ = State::holding;
    } catch (const ResourceError& error) {
        if (!is_out_of_room(error)) {
            throw;
        }
        guard_ = std::move(guard);
    }
}

void FileBranch::let_go() noexcept {
    if (std::exchange(state_, State::unrecorded) == State::holding) {
        root_.release(busy_->name());
    }
    busy_.reset();
    claim_.reset();
    guard_.release();
}

bool FileBranch::is_awaited() noexcept {
    bool awaited = false;
    best_effort([&] {
        if (busy_ && root_.log().refresh()) {
            awaited = std::ranges::any_of(
                root_.log().waiters_for(final_view_->footprint()),
                [&](const Waiter& waiter) { return root_.locks().is_busy(waiter.name); });
        }
    });
    return awaited;
}

void FileBranch::claim(const Decision& decision, std::span<const TransactionId> obsolete) {
    plan_writes();
    // Whoever asks waits for the claim, so the record itself can come with the commit.
    claim_.emplace(root_.locks(), to_string(decision.transaction));
    decision_ = decision;
    obsolete_.assign(obsolete.begin(), obsolete.end());
}

std::optional<Decision> FileBranch::read_decision(TransactionId transaction) {
    Wait wait(context_, root_.lock_timeout());
    return files::read_decision(root_, transaction, wait);
}

void FileBranch::commit() {
    plan_writes();
    try {
        if (plan_->is_single() && !decision_) {
            commit_single();
        } else if (!plan_->empty() || decision_) {
            commit_batch();
        }
    } catch (...) {
        let_go();
        throw;
    }
    let_go();
}

void FileBranch::commit_single() {
    work_.staging().sync();
    // This change leaves no durable record. So recovery must have no reason left to repeat an
    // earlier put to the same path, which would undo it.
    if (root_.log().has_put(final_view_->footprint())) {
        root_.sync_applied();
        root_.sync_log(context_.deadline());
    }
    Disk& disk = site().disk;
    const auto [from, to] = plan_->single();
    const Deadline until = std::min(context_.deadline(), after(root_.lock_timeout()));
    if (to.empty()) {
        remove_patiently(disk, from, until);
    } else {
        rename_patiently(disk, from, to, until);
    }
    plan_->keep_staged();
    try {
        disk.sync_folder(parent_of(to.empty() ? from : to));
    } catch (const std::exception& error) {
        throw OutcomeUnknown(
            "the change is made, but a power loss could undo it: " + cause_of(error), {},
            std::current_exception());
    }
}

/// Repeating an earlier put after a power loss changes its file's times, which would look like an
/// edit. A batch with takes needs those puts to be durable anyway, so there that is done first.
std::vector<Change> FileBranch::changes_for_log() {
    if (plan_->has_takes() && plan_->relies_on_times()) {
        root_.sync_applied();
    }
    return plan_->changes();
}

/// Syncs the staged files unless the record carries them. Returns whether anything is staged that
/// only its slot keeps, so that the staging folder must be synced too.
bool FileBranch::sync_uncarried(const Record& batch) {
    const auto carried = static_cast<std::size_t>(std::ranges::count_if(
        batch.changes, [](const Change& change) { return change.carried.has_value(); }));
    if (carried == 0) {
        work_.staging().sync();
    }
    return carried < plan_->staged_count();
}

/// No file is renamed into place before it is durable. Its slot must be too: once the batch is
/// applied, only a filled slot shows that a power loss has undone a put.
void FileBranch::sync_carried() {
    if (!work_.staging().unsynced().empty()) {
        work_.staging().sync();
        site().disk.sync_new_names(site().stage);
    }
}

/// Appends the record that names the staged files, which belong to the log from then on.
Log::Sync FileBranch::open_batch(Record record) {
    record.batch = busy_.value().name();
    const auto guard = root_.relock(context_);
    if (state_ == State::holding && !root_.find(record.batch)) {
        throw Conflict("jtx's state in the root was replaced during the commit");
    }
    if ((record.label || record.decision) && identity_ && identity_ != root_.log().identity()) {
        throw Conflict("the root got a new identity during the commit");
    }
    if (!obsolete_.empty()) {
        root_.append({.type = Record::Type::forget, .forgotten = obsolete_});
    }
    const State next = record.label ? State::prepared : State::committed;
    root_.append(std::move(record));
    state_ = next;
    plan_->keep_staged();
    return root_.start_sync();
}

void FileBranch::commit_batch() {
    const std::string& batch = work_.staging().batch();
    Record record{
        .type = Record::Type::commit, .decision = decision_, .changes = changes_for_log()};
    if (sync_uncarried(record)) {
        site().disk.sync_folder(site().stage);
    }
    try {
        root_.finish_sync(open_batch(std::move(record)));  // The point of no return.
    } catch (const std::exception& error) {
        if (state_ != State::committed || best_effort([&] { root_.abort(batch); })) {
            throw;
        }
        throw OutcomeUnknown(
            "the commit could be neither stored nor cancelled for certain: " + cause_of(error), {},
            std::current_exception());
    }
    try {
        root_.complete(batch, [&] { sync_carried(); });
    } catch (const std::exception& error) {
        throw Pending(cause_of(error), std::current_exception());
    }
}

Vote FileBranch::prepare(const PreparedBranch& label) {
    plan_writes();
    Record record{.type = Record::Type::prepare,
                  .label = label,
                  .changes = changes_for_log(),
                  .reads = paths_only_read()};
    const bool needs_slots = sync_uncarried(record);
    Log::Sync sync = open_batch(std::move(record));
    // Either may become durable first, since nothing is decided before both are.
    if (needs_slots) {
        sync.file->start_sync();
        site().disk.sync_folder(site().stage);
    }
    root_.finish_sync(std::move(sync));
    return Vote::prepared;
}

BranchEnd FileBranch::finish(Verdict verdict) {
    const std::string& batch = work_.staging().batch();
    // Nobody else ends a busy batch, so it is missing only if the log was replaced by hand.
    BranchEnd end{verdict == Verdict::roll_back ? BranchState::rolled_back : BranchState::unknown};
    try {
        if (verdict == Verdict::roll_back) {
            root_.abort(batch, after(rollback_wait));
        } else if (root_.log().refresh() && root_.find(batch)) {
            end = root_.finish(batch, verdict, [&] { sync_carried(); });
        }
    } catch (...) {
        let_go();
        throw;
    }
    let_go();
    return end;
}

/// What is staged and not in the log goes with the branch.
void FileBranch::rollback() {
    if (state_ == State::prepared) {
        finish(Verdict::roll_back);
    }
    let_go();
}

}  // namespace jtx::detail::files
