#include "root.hpp"

#include <algorithm>
#include <cerrno>
#include <map>
#include <tuple>
#include <utility>

#include "support/clock.hpp"

namespace jtx::detail::files {
namespace {

using Type = Record::Type;

/// Others hold the lock only for moments, so a commit that has begun waits at least this long.
constexpr std::chrono::milliseconds least_relock_timeout{5000};
/// How long to wait for the lock for a record that nothing depends on.
constexpr std::chrono::milliseconds brief_wait{50};

void make_folders(Disk& disk, const std::string& path) {
    const Kind kind = disk.status(path).kind;
    if (kind == Kind::missing) {
        make_folders(disk, parent_of(path));
        disk.make_folder(path, 0777);
    } else if (kind != Kind::folder) {
        fail("keep files in", path, ENOTDIR);
    }
}

}  // namespace

void add_warning(std::string& warnings, const std::string& warning) {
    warnings.append(warnings.empty() || warning.empty() ? "" : "; ").append(warning);
}

Root::Root(Disk& disk, std::string path, bool allow_links_out, std::chrono::milliseconds timeout)
    : site_(disk, std::move(path), allow_links_out),
      lock_timeout_(timeout),
      relock_timeout_(std::max(timeout, least_relock_timeout)),
      locks_(site_),
      log_(site_) {}

RootLock::Guard Root::lock(Wait& wait) {
    auto guard = locks_.acquire(wait, RootLock::Turn::in_line);
    while (!guard) {
        create_state();
        guard = locks_.acquire(wait, RootLock::Turn::in_line);
    }
    if (guard.is_borrowed()) {
        return guard;
    }
    if (!log_.refresh()) {
        create_log();
    }
    if (!is_open()) {
        create_state();
        opened_identity_ = log_.identity().value().value;
    }
    make_log_safe();
    // A log of format 1 shows that it is a copy only until it is written to, so that is stored now.
    const auto is_copied = [](const Ledger& ledger) {
        return std::ranges::any_of(ledger.open, [](auto& one) { return one.second.copied; });
    };
    if (log_.condition() == Log::Condition::outdated && log_.inspect(is_copied)) {
        best_effort([&] { rewrite_log(); });
    }
    return guard;
}

void Root::make_log_safe() {
    try {
        if (log_.condition() == Log::Condition::unsafe) {
            rewrite_log();
        }
    } catch (const ResourceError& error) {
        if (!is_out_of_room(error)) {
            throw;
        }
        site_.disk.sync_folder(site_.state);
    }
}

RootLock::Guard Root::lock_if_used(Wait& wait) {
    return log_.refresh() ? lock(wait) : RootLock::Guard();
}

RootLock::Guard Root::relock(Deadline deadline) {
    return relock(Wait(deadline, relock_timeout_));
}

RootLock::Guard Root::relock(const Context& context) {
    return relock(Wait(context, relock_timeout_));
}

RootLock::Guard Root::relock(Wait wait) {
    auto guard = locks_.acquire(wait, RootLock::Turn::at_once);
    if (!guard || (!guard.is_borrowed() && !log_.refresh())) {
        fail("find", guard ? site_.log : site_.lock, ENOENT);
    }
    return guard;
}

bool Root::is_open() const {
    return log_.identity() == Identity{opened_identity_};
}

void Root::follow_permissions(Deadline deadline) noexcept {
    best_effort([&] {
        const auto now = site_.disk.permissions(site_.root);
        // Setting a default list on all folders reaches this one, and every new file would get it.
        const bool passes_list_on = now && !site_.disk.default_list(site_.stage).empty();
        std::unique_lock lock(permissions_mutex_);
        if (passes_list_on || (now && now != followed_permissions_)) {
            followed_permissions_.reset();
            lock.unlock();
            if (log_.refresh() && share_state(*now, deadline)) {
                lock.lock();
                followed_permissions_ = now;
            }
        }
    });
}

/// Returns false if the log has to stay as it is for now.
bool Root::share_state(const Permissions& root, Deadline deadline) {
    site_.share(site_.state, Kind::folder, OpenTo::readers);
    site_.share(site_.stage, Kind::folder, OpenTo::writers);
    site_.share(site_.kept, Kind::folder, OpenTo::writers);
    site_.share(site_.lock, Kind::file, OpenTo::writers);

    // The log must not get new readers while it carries files.
    const Permissions wanted = state_permissions(root, Kind::file, OpenTo::readers);
    const Permissions actual = site_.disk.permissions(site_.log).value_or(wanted);
    if (std::tie(wanted.mode, wanted.group, wanted.list) !=
        std::tie(actual.mode, actual.group, actual.list)) {
        if (log_.inspect(std::mem_fn(&Ledger::open_batches_carry_files))) {
            return false;
        }
        if (log_.inspect(std::mem_fn(&Ledger::carries_spent_files))) {
            const auto guard = relock(deadline);
            rewrite_log();
            return false;
        }
    }
    site_.share(site_.log, Kind::file, OpenTo::readers);
    return true;
}

void Root::restore_stage() {
    if (site_.disk.inode(site_.stage) == 0) {
        create_state();
    }
}

void Root::create_state() {
    log_.refresh();  // State of a newer format stays untouched.
    Disk& disk = site_.disk;
    make_folders(disk, site_.root);
    for (const auto& folder : {site_.state, site_.stage}) {
        if (disk.make_folder(folder, 0700)) {
            site_.share(folder, Kind::folder,
                        folder == site_.state ? OpenTo::readers : OpenTo::writers);
            disk.sync_folder(parent_of(folder));
        }
        make_folders(disk, folder);
    }
    if (disk.inode(site_.lock) == 0) {
        try {
            disk.create(site_.lock, 0600);
            site_.share(site_.lock, Kind::file, OpenTo::writers);
        } catch (const ResourceError& error) {
            if (error.code() != EEXIST) {
                throw;
            }
        }
    }
}

/// The log comes last, so where there is one, the folders that lead to it are durable. Any of them
/// may have been made a moment ago, by a process that then died.
void Root::create_log() {
    Disk& disk = site_.disk;
    disk.sync_folder(site_.state);
    for (std::string folder = site_.root; disk.may_change(folder); folder = parent_of(folder)) {
        disk.sync_folder(folder);
        if (folder == "/" || disk.status(parent_of(folder)).device != disk.status(folder).device) {
            break;
        }
    }
    log_.rewrite({});
}

void Root::append(Record record) {
    const bool begins = record.type == Type::commit || record.type == Type::prepare;
    if ((begins || !record.fits_format_1()) && log_.condition() == Log::Condition::outdated) {
        try {
            rewrite_log();
        } catch (const ResourceError& error) {
            // A full disk must let through the commits that make room.
            const bool fits = record.fits_format_1() || log_.inspect(std::mem_fn(&Ledger::place));
            if (!is_out_of_room(error) || !fits || record.label) {
                throw;
            }
        }
    }
    log_.append(std::move(record));
}

Log::Sync Root::start_sync() {
    make_log_safe();
    return log_.start_sync();
}

void Root::finish_sync(Log::Sync sync) {
    if (sync.file) {
        std::exchange(sync.file, nullptr)->sync_data();
        best_effort([&] {
            const auto guard = relock(after(brief_wait));
            log_.mark_synced(sync);
        });
    }
}

void Root::sync_log(Deadline deadline) {
    auto guard = relock(deadline);
    auto sync = start_sync();
    guard.release();
    finish_sync(std::move(sync));
}

void Root::sync_applied() {
    Log::Position end;
    std::map<std::string, std::vector<std::string>> batches_by_folder;
    std::vector<std::string> all;
    for (const auto& batch : log_.unsynced_batches(end)) {
        for (const auto& change : batch.record->changes) {
            if (change.type != Change::Type::put) {
                continue;
            }
            for (auto* names : {&batches_by_folder[parent_of(site_.absolute(change.path))], &all}) {
                if (names->empty() || names->back() != batch.record->batch) {
                    names->push_back(batch.record->batch);
                }
            }
        }
    }
    const auto sync = [&](const std::string& folder, const std::vector<std::string>& batches) {
        try {
            site_.disk.sync_folder(folder);
        } catch (const ResourceError&) {
            doubt(batches);
            throw;
        }
    };
    for (const auto& [folder, batches] : batches_by_folder) {
        sync(folder, batches);
    }
    // Until then a slot can come back, and make its put look undone.
    if (!all.empty()) {
        sync(site_.stage, all);
    }
    log_.note_batches_synced(end);
}

/// Such batches stay in the log, so that recovery can repeat them whenever the power may fail.
void Root::doubt(const std::vector<std::string>& batches) noexcept {
    best_effort([&] {
        for (const auto& batch : batches) {
            log_.note_doubted(batch);
        }
        const auto guard = relock(after(brief_wait));
        if (log_.inspect(std::mem_fn(&Ledger::place))) {
            for (const auto& batch : batches) {
                log_.append({Type::doubted, batch});
            }
        }
    });
}

void Root::rewrite_log(Log::Rewrite how) {
    sync_applied();
    log_.rewrite(how);
}

void Root::tidy() noexcept {
    const auto shorten = [&] {
        sync_applied();  // Most of the syncs need no lock.
        const auto guard = relock(after(brief_wait));
        if (log_.is_long()) {
            rewrite_log();
        }
    };
    if (log_.is_long() && !is_tidying_.exchange(true)) {
        if (!best_effort(shorten)) {
            log_.postpone_rewrite();
        }
        is_tidying_ = false;
    }
}

void Root::flush(Wait& wait) {
    if (!log_.refresh()) {
        return;
    }
    sync_applied();
    auto guard = lock(wait);
    if (log_.inspect(std::mem_fn(&Ledger::carries_spent_files))) {
        best_effort([&] { rewrite_log(); });
    }
    auto sync = start_sync();
    guard.release();
    finish_sync(std::move(sync));
}

Identity Root::renew_identity(Wait& wait) {
    const auto guard = lock(wait);
    if (!log_.inspect([](const Ledger& ledger) { return ledger.prepared.empty(); })) {
        throw Conflict("a transaction has just prepared a branch in this root");
    }
    rewrite_log({.renew = true});
    return log_.identity().value();
}

void Root::close() {
    const auto has_leftovers = [&](const Ledger& ledger) {
        return ledger.carries_spent_files ||
               (has_applied_ &&
                std::ranges::count(ledger.applied, false, &AppliedBatch::doubted) != 0);
    };
    if ((!has_applied_ && !log_.inspect(has_leftovers)) || !log_.refresh() ||
        !site_.disk.may_change(site_.state)) {
        return;
    }
    Wait wait(no_deadline, lock_timeout_);
    sync_applied();
    const auto guard = lock(wait);
    // The next process then has nothing to verify.
    if (!log_.inspect(has_leftovers) || !best_effort([&] { rewrite_log({.shrink = true}); })) {
        sync_log();
    }
}

std::optional<OpenBatch> Root::find(const std::string& batch) const {
    return log_.inspect([&](const Ledger& ledger) {
        const auto found = ledger.open.find(batch);
        return found != ledger.open.end() ? std::optional(found->second) : std::nullopt;
    });
}

std::string Root::complete(const std::string& batch, const SyncStaged& owner) {
    std::string warnings;
    if (owner) {
        owner();
    } else {
        sync_log();  // Its owner may have died before the record was durable.
        restore_stage();
        for (const auto& earlier : log_.inspect(std::mem_fn(&Ledger::undone))) {
            add_warning(warnings, apply(earlier, true));
        }
    }
    add_warning(warnings, apply(batch, !owner));
    return warnings;
}

std::string Root::apply(const std::string& batch, bool resuming) {
    const auto open = find(batch);
    if (!open && !resuming) {
        throw ResourceError("the commit has vanished from the log " + quote(site_.log), ENOENT);
    }
    if (!open) {
        return {};
    }
    has_applied_ = true;
    // Recovery keeps the lock, and can be run again, so it waits less for a file that is held.
    Applier applier(site_, *open, resuming, after(resuming ? brief_wait : relock_timeout_),
                    put_again_);
    if (applier.has_takes() && !open->taken) {
        // Earlier puts could not be repeated once their files or folders have moved.
        sync_applied();
        applier.take();
        // The puts empty the slots again, after which only this record shows the takes as done.
        auto guard = relock();
        append({Type::taken, batch});
        auto sync = start_sync();
        guard.release();
        finish_sync(std::move(sync));
    }
    applier.put();
    auto guard = relock();
    append({Type::applied, batch});
    guard.release();
    tidy();
    return applier.warning();
}

void Root::abort(const std::string& batch, Deadline deadline) {
    auto guard = relock(deadline);
    const auto open = find(batch);
    if (open) {
        append({Type::aborted, batch});
    }
    auto sync = start_sync();
    guard.release();
    finish_sync(std::move(sync));
    for (const auto& change : open ? open->record->changes : std::vector<Change>()) {
        best_effort([&] { site_.disk.remove(site_.slot(batch, change.slot)); });
    }
    tidy();
}

BranchEnd Root::finish(const std::string& batch, Verdict verdict, const SyncStaged& owner) {
    const OpenBatch open = find(batch).value();
    if (!open.committed && verdict == Verdict::roll_back) {
        abort(batch);
        return {BranchState::rolled_back};
    }
    if (!open.committed) {
        const auto guard = relock();
        append({Type::decided, batch});
    }
    // A decider keeps its record until the next flush, so this one need not be durable before.
    if (open.record->label.value().deciders.empty()) {
        sync_log();
    }
    std::string warnings = complete(batch, owner);
    if (verdict == Verdict::roll_back) {
        add_warning(warnings, "its commit had already begun, and is now complete");
    }
    return {warnings.empty() ? BranchState::committed : BranchState::failed, warnings};
}

void Root::release(const std::string& batch) noexcept {
    best_effort([&] {
        const auto guard = relock(after(brief_wait));
        append({Type::released, batch});
    });
    tidy();
}

void Root::release_abandoned(const Record& hold) {
    // Its owner may have made a single change and died before the sync, and others are about to
    // build on that change. A single change has one folder, and at most two paths.
    if (!hold.changes.empty() && hold.changes.size() <= 2) {
        site_.disk.sync_folder(parent_of(site_.absolute(hold.changes.front().path)));
    }
    log_.append({Type::released, hold.batch});
}

}  // namespace jtx::detail::files
