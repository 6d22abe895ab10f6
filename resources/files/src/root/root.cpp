#include "root/root.hpp"

#include <algorithm>
#include <cerrno>
#include <exception>
#include <utility>

#include "root/apply.hpp"

namespace jtx::detail::files {
namespace {

using Type = Record::Type;

void make_folders(Disk& disk, const std::string& path) {
    const Kind kind = disk.status(path).kind;
    if (kind == Kind::missing) {
        make_folders(disk, parent_of(path));
        disk.make_folder(path, 0777);
    } else if (kind != Kind::folder) {
        fail("keep files in", path, ENOTDIR);
    }
}

void add_warning(std::string& warnings, const std::string& warning) {
    warnings.append(warnings.empty() || warning.empty() ? "" : "; ").append(warning);
}

void throw_if_any(const std::string& warnings) {
    if (!warnings.empty()) {
        throw PartialCommit(warnings);
    }
}

}  // namespace

Root::Root(Disk& disk, std::string path, bool allow_links_out, std::chrono::milliseconds timeout)
    : site_(disk, std::move(path), allow_links_out),
      lock_timeout_(timeout),
      lock_(site_),
      log_(site_) {}

RootLock::Guard Root::lock(Wait& wait) {
    auto guard = lock_.acquire(wait);
    while (!guard) {
        create_state();
        guard = lock_.acquire(wait);
    }
    if (!log_.refresh()) {
        create_log();
    }
    if (!is_open()) {
        create_state();
        log_.sync();  // Whoever made the log may have died before its name was durable.
        opened_identity_ = log_.identity().value().value;
    }
    restore_stage();
    return guard;
}

void Root::restore_stage() {
    if (site_.disk.inode(site_.stage) == 0) {
        create_state();
    }
}

RootLock::Guard Root::lock_if_used(Wait& wait) {
    return log_.refresh() ? lock(wait) : RootLock::Guard();
}

bool Root::is_open() const {
    return log_.identity() == Identity{opened_identity_};
}

void Root::create_state() {
    log_.refresh();  // State of a newer format stays untouched.
    Disk& disk = site_.disk;
    make_folders(disk, site_.root);
    for (const auto& folder : {site_.state, site_.stage}) {
        if (disk.make_folder(folder, 0700)) {
            disk.set_attributes(folder,
                                site_.state_attributes(Kind::folder, folder == site_.state));
            disk.sync_folder(parent_of(folder));
        }
        make_folders(disk, folder);
    }
    if (disk.inode(site_.lock) == 0) {
        try {
            disk.create(site_.lock, 0600);
            disk.set_attributes(site_.lock, site_.state_attributes(Kind::file, false));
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
    log_.rewrite();
}

std::optional<OpenBatch> Root::find(const std::string& batch) const {
    return log_.inspect([&](const Ledger& ledger) {
        const auto found = ledger.open.find(batch);
        return found != ledger.open.end() ? std::optional(found->second) : std::nullopt;
    });
}

std::string Root::complete(const std::string& batch, bool fresh) {
    std::string warnings;
    if (!fresh) {
        log_.sync();  // Its owner may have died before the record was durable.
        for (const auto& earlier : log_.inspect([](const Ledger& all) { return all.undone; })) {
            add_warning(warnings, apply(earlier, false));
        }
    }
    add_warning(warnings, apply(batch, fresh));
    tidy();
    return warnings;
}

std::string Root::apply(const std::string& batch, bool fresh) {
    const auto open = find(batch);
    if (!open) {
        return {};
    }
    has_applied_ = true;
    Applier applier(site_, *open->record, !fresh);
    if (applier.has_takes() && !open->taken) {
        // Earlier puts could not be repeated once their folders have moved.
        log_.sync_applied();
        applier.take();
        // The puts empty the slots again, after which only this record shows the takes as done.
        log_.append({Type::taken, batch});
        log_.sync();
    }
    applier.put();
    log_.append({Type::applied, batch});
    return applier.warning();
}

void Root::abort(const std::string& batch) {
    const auto open = find(batch);
    if (open) {
        log_.append({Type::aborted, batch});
    }
    log_.sync();
    if (open) {
        for (const auto& change : open->record->changes) {
            best_effort([&] { site_.disk.remove(site_.slot(batch, change.slot)); });
        }
        tidy();
    }
}

BranchEnd Root::finish(const std::string& batch, Verdict verdict, bool fresh) {
    const OpenBatch open = find(batch).value();
    if (!open.committed && verdict == Verdict::roll_back) {
        abort(batch);
        return {BranchState::rolled_back};
    }
    if (!open.committed) {
        log_.append({Type::decided, batch});
    }
    // A decider keeps its record until the next flush, so this one need not be durable before.
    if (open.record->label.value().deciders.empty()) {
        log_.sync();
    }
    std::string warnings = complete(batch, fresh);
    if (verdict == Verdict::roll_back) {
        add_warning(warnings, "its commit had already begun, and is now complete");
    }
    return {warnings.empty() ? BranchState::committed : BranchState::failed, warnings};
}

void Root::flush() {
    log_.sync_applied();
    log_.sync();
}

std::optional<Decision> Root::read_decision(TransactionId transaction) {
    if (claimed == transaction) {
        throw SelfDeadlock("this thread is still deciding transaction " + to_string(transaction));
    }
    log_.sync();
    std::optional<Decision> decision;
    std::string unapplied;
    log_.inspect([&](const Ledger& ledger) {
        if (const auto found = ledger.decisions.find(transaction);
            found != ledger.decisions.end()) {
            decision = found->second;
        }
        for (const auto& [name, batch] : ledger.open) {
            if (decision && batch.record->decision == decision) {
                unapplied = name;
            }
        }
    });
    // The asker is about to finish the other branches, which must not get ahead of the files.
    if (!unapplied.empty()) {
        throw_if_any(complete(unapplied));
    }
    return decision;
}

void Root::forget(std::span<const TransactionId> transactions) {
    if (!transactions.empty()) {
        log_.append(
            {.type = Type::forget, .forgotten = {transactions.begin(), transactions.end()}});
    }
}

void Root::tidy() noexcept {
    if (log_.is_long()) {
        best_effort([&] { log_.rewrite(); });
    }
}

std::vector<std::string> Root::leftovers() {
    auto names = site_.disk.list(site_.stage);
    const auto lock = names.empty() ? nullptr : site_.disk.open_lock(site_.lock);
    std::erase_if(names, [&](const std::string& name) {
        const std::string batch = name.substr(0, name.find('.'));
        return (lock && lock_.is_alive(*lock, batch)) || find(batch);
    });
    return names;
}

void Root::sweep(Wait& wait) {
    if (!leftovers().empty()) {
        const auto guard = lock(wait);
        log_.sync();  // The record that cancels their batch must outlast them.
        for (const auto& name : leftovers()) {
            remove_tree(site_.disk, join(site_.stage, name));
        }
    }
}

void Root::repair(Wait& wait) {
    if (!log_.refresh() || !site_.disk.may_change(site_.state)) {
        return;
    }
    const auto unfinished = [](const Ledger& ledger) {
        std::vector<std::string> batches;
        for (const auto& [name, batch] : ledger.open) {
            if (batch.undone || !batch.record->label) {
                batches.push_back(name);
            }
        }
        return batches;
    };
    std::string warnings;
    std::exception_ptr failure;
    const auto attempt = [&](const auto& step) {
        try {
            step();
        } catch (const Error&) {
            failure = failure ? failure : std::current_exception();
        }
    };
    if (!log_.inspect(unfinished).empty()) {
        const auto guard = lock(wait);
        for (const auto& batch : log_.inspect(unfinished)) {
            attempt([&] { add_warning(warnings, complete(batch)); });
        }
    }
    attempt([&] { sweep(wait); });
    // A failure comes again at the next try; a warning does not.
    throw_if_any(warnings);
    if (failure) {
        std::rethrow_exception(failure);
    }
}

void Root::close() {
    if (!has_applied_ || !log_.refresh()) {
        return;
    }
    Wait wait(no_deadline, lock_timeout_);
    const auto guard = lock(wait);
    flush();
    // The next process then has nothing to verify.
    if (log_.inspect([](const Ledger& ledger) { return !ledger.applied.empty(); })) {
        best_effort([&] { log_.rewrite(); });
    }
}

}  // namespace jtx::detail::files
