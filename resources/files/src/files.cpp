#include <algorithm>
#include <system_error>

#include <jtx/files.hpp>
#include <jtx/pool.hpp>

#include "commit/branch.hpp"
#include "platform/system_disk.hpp"
#include "root/recovery.hpp"
#include "root/root.hpp"
#include "support/platform/paths.hpp"
#include "support/utf8_path.hpp"

namespace jtx {

using detail::files::Ledger;
using detail::files::Root;

Files::Files(Options options) : Files(std::move(options), detail::files::system_disk()) {}

Files::Files(Options options, detail::files::Disk& disk)
    : options_(std::move(options)), disk_(&disk) {
    if (options_.root.empty() || detail::to_utf8(options_.root).find('\0') != std::string::npos) {
        throw UsageError("the option root must name a folder");
    }
    if (options_.lock_timeout.count() < 0) {
        throw UsageError("the option lock_timeout must not be negative");
    }
    try {
        options_.root = detail::absolute_path(options_.root);
    } catch (const std::system_error& error) {
        detail::files::fail("find", detail::to_utf8(options_.root), error.code().value());
    }
}

Files::~Files() {
    release_root();
}

/// Takes no mutex, which the child of a fork() could find locked for good.
Root& Files::root() {
    Root* known = root_.load();
    while (known == nullptr || known->locks().is_inherited()) {
        auto own = std::make_unique<Root>(*disk_, disk_->real_path(detail::to_utf8(options_.root)),
                                          options_.allow_links_out, options_.lock_timeout);
        if (root_.compare_exchange_strong(known, own.get())) {
            if (known != nullptr) {
                detail::keep_forever(known);
            }
            return *own.release();
        }
    }
    return *known;
}

std::unique_ptr<Root> Files::release_root() noexcept {
    Root* known = root_.exchange(nullptr);
    if (known != nullptr && known->locks().is_inherited()) {
        detail::keep_forever(std::exchange(known, nullptr));
    }
    return std::unique_ptr<Root>(known);
}

std::unique_ptr<Branch> Files::begin(Context& context) {
    return std::make_unique<detail::files::FileBranch>(root(), context);
}

Traits Files::traits() const {
    return {.stage = Stage::files, .savepoints = true, .prepares = true, .keeps_decisions = true};
}

void Files::close() {
    if (const auto own = release_root()) {
        own->close();
    }
}

void Files::repair(Deadline deadline) {
    detail::files::repair(root(), deadline);
}

Identity Files::identify(Deadline deadline) {
    root().log().refresh();  // Another program may have renewed it.
    if (!root().is_open()) {
        Wait wait(deadline, options_.lock_timeout);
        const auto guard = root().lock(wait);
    }
    return root().log().identity().value();
}

std::optional<Identity> Files::stored_identity(Deadline /*deadline*/) {
    root().log().refresh();
    return root().log().identity();
}

std::vector<Identity> Files::former_identities(Deadline deadline) {
    const auto present = stored_identity(deadline);
    auto former = root().log().inspect(std::mem_fn(&Ledger::former_identities));
    std::erase(former, present);
    return former;
}

Identity Files::renew_identity(Deadline deadline) {
    Wait wait(deadline, options_.lock_timeout);
    return root().renew_identity(wait);
}

Listing Files::list_prepared(Deadline /*deadline*/) {
    return list_branches(root());
}

std::optional<BranchEnd> Files::finish(TransactionId transaction, Verdict verdict,
                                       Deadline deadline) {
    Wait wait(deadline, options_.lock_timeout);
    return finish_branch(root(), transaction, verdict, wait);
}

void Files::flush(Deadline deadline) {
    Wait wait(deadline, options_.lock_timeout);
    root().flush(wait);
}

std::vector<Decision> Files::list_decisions(Deadline /*deadline*/) {
    root().log().refresh();
    std::vector<Decision> decisions;
    root().log().inspect([&](const Ledger& ledger) {
        for (const auto& [transaction, decision] : ledger.decisions) {
            decisions.push_back(decision);
        }
    });
    return decisions;
}

std::optional<Decision> Files::ask(TransactionId transaction, Identity decider, Deadline deadline) {
    if (stored_identity(deadline) != decider &&
        std::ranges::count(former_identities(deadline), decider) == 0) {
        throw ResourceError("the root " + quote(root().site().root) + " is not the decider " +
                            to_string(decider));
    }
    Wait wait(deadline, options_.lock_timeout);
    return read_decision(root(), transaction, wait);
}

void Files::forget(std::span<const TransactionId> transactions, Deadline deadline) {
    Wait wait(deadline, options_.lock_timeout);
    if (const auto guard = root().lock_if_used(wait); guard && !transactions.empty()) {
        root().append({.type = detail::files::Record::Type::forget,
                       .forgotten = {transactions.begin(), transactions.end()}});
        root().tidy();
    }
}

}  // namespace jtx
