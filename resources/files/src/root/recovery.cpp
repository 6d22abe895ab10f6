#include "recovery.hpp"

#include <exception>
#include <string>
#include <utility>
#include <vector>

namespace jtx::detail::files {
namespace {

void throw_if_any(const std::string& warnings) {
    if (!warnings.empty()) {
        throw PartialCommit(warnings);
    }
}

/// The open batches that nobody is working on, and that wait for no decider.
std::vector<OpenBatch> abandoned_batches(Root& root) {
    std::vector<OpenBatch> batches;
    root.log().inspect([&](const Ledger& ledger) {
        for (const auto& [name, batch] : ledger.open) {
            if (batch.undone || !batch.record->label) {
                batches.push_back(batch);
            }
        }
    });
    // A user who may only read the root cannot tell who is busy.
    if (!batches.empty() && root.site().disk.may_change(root.site().state)) {
        std::erase_if(batches, [&](auto& one) { return root.locks().is_busy(one.record->batch); });
    }
    return batches;
}

/// What is staged for batches that are neither open nor still being made.
std::vector<std::string> leftovers(Root& root) {
    auto names = root.site().disk.list(root.site().stage);
    std::erase_if(names, [&](const std::string& name) {
        const std::string batch = name.substr(0, name.find('.'));
        return root.locks().is_alive(batch) || root.find(batch);
    });
    return names;
}

void delete_leftovers(Root& root, Wait& wait) {
    if (!leftovers(root).empty()) {
        const auto guard = root.lock(wait);
        root.sync_log();  // The record that cancels their batch must outlast them.
        for (const auto& name : leftovers(root)) {
            remove_tree(root.site().disk, join(root.site().stage, name));
        }
    }
}

}  // namespace

void repair(Root& root, Deadline deadline) {
    const Site& site = root.site();
    if (!root.log().refresh() || !site.disk.may_change(site.state)) {
        return;
    }
    Wait wait(deadline, root.lock_timeout());
    std::string warnings;
    std::exception_ptr failure;
    const auto attempt = [&](const auto& step) {
        try {
            step();
        } catch (const Error&) {
            failure = failure ? failure : std::current_exception();
        }
    };
    root.follow_permissions(deadline);
    if (!abandoned_batches(root).empty()) {
        const auto guard = root.lock(wait);
        for (const auto& batch : abandoned_batches(root)) {
            attempt([&] {
                if (batch.only_holds()) {
                    root.release_abandoned(*batch.record);
                } else {
                    add_warning(warnings, root.complete(batch.record->batch));
                }
            });
        }
    }
    attempt([&] { delete_leftovers(root, wait); });
    // A failure comes again at the next try; a warning does not.
    throw_if_any(warnings);
    if (failure) {
        std::rethrow_exception(failure);
    }
}

Listing list_branches(Root& root) {
    root.log().refresh();
    Listing listing{root.log().identity()};
    root.log().inspect([&](const Ledger& ledger) {
        for (const auto& [transaction, name] : ledger.prepared) {
            const OpenBatch& batch = ledger.open.at(name);
            listing.branches.push_back(batch.record->label.value());
            if (batch.copied) {
                listing.copied.push_back(transaction);
            }
        }
    });
    const auto abandoned = abandoned_batches(root);
    // An owner that is no longer busy may have just finished.
    if (!abandoned.empty()) {
        root.log().refresh();
    }
    for (const auto& batch : abandoned) {
        const auto& changes = batch.record->changes;
        if (batch.committed && !batch.record->label && !changes.empty() &&
            root.find(batch.record->batch)) {
            listing.half_applied.push_back("a commit to " + quote(changes.back().path) +
                                           (changes.size() > 1 ? " and other paths" : "") +
                                           " is not yet applied in full");
        }
    }
    return listing;
}

std::optional<BranchEnd> finish_branch(Root& root, TransactionId transaction, Verdict verdict,
                                       Wait& wait) {
    while (auto guard = root.lock_if_used(wait)) {
        const std::string batch = root.log().inspect([&](const Ledger& ledger) {
            const auto found = ledger.prepared.find(transaction);
            return found != ledger.prepared.end() ? found->second : std::string();
        });
        if (batch.empty()) {
            break;
        }
        if (!root.locks().is_busy(batch)) {
            return root.finish(batch, verdict);
        }
        guard.release();
        root.locks().wait_while_busy(batch, "the files of transaction " + to_string(transaction),
                                     wait);
    }
    return std::nullopt;
}

std::optional<Decision> read_decision(Root& root, TransactionId transaction, Wait& wait) {
    root.locks().wait_while_busy(to_string(transaction),
                                 "the decision on transaction " + to_string(transaction), wait);
    auto guard = root.lock(wait);
    std::optional<Decision> decision;
    std::string unapplied;
    root.log().inspect([&](const Ledger& ledger) {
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
        throw_if_any(root.complete(unapplied));
        return decision;
    }
    auto sync = root.start_sync();
    guard.release();
    root.finish_sync(std::move(sync));
    return decision;
}

}  // namespace jtx::detail::files
