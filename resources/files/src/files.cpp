#include <system_error>

#include <jtx/files.hpp>
#include <jtx/pool.hpp>

#include "commit/branch.hpp"
#include "root/root.hpp"

namespace jtx {

using detail::files::Ledger;
using detail::files::Root;

Files::Files(Options options) : Files(std::move(options), detail::files::system_disk()) {}

Files::Files(Options options, detail::files::Disk& disk)
    : options_(std::move(options)), disk_(&disk) {
    if (options_.root.empty() || options_.root.native().find('\0') != std::string::npos) {
        throw UsageError("the option root must name a folder");
    }
    if (options_.lock_timeout.count() < 0) {
        throw UsageError("the option lock_timeout must not be negative");
    }
    std::error_code error;
    const auto absolute = std::filesystem::absolute(options_.root, error);
    if (error) {
        detail::files::fail("find", options_.root.native(), error.value());
    }
    options_.root = absolute;
}

Files::~Files() {
    release_root();
}

/// Takes no mutex, which the child of a fork() could find locked for good.
Root& Files::root() {
    Root* known = root_.load();
    while (known == nullptr || known->is_inherited()) {
        auto own = std::make_unique<Root>(*disk_, disk_->real_path(options_.root.native()),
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
    if (known != nullptr && known->is_inherited()) {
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
    Wait wait(deadline, options_.lock_timeout);
    root().repair(wait);
}

Identity Files::identify(Deadline deadline) {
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

Listing Files::list_prepared(Deadline deadline) {
    Listing listing{stored_identity(deadline)};
    root().log().inspect([&](const Ledger& ledger) {
        for (const auto& [name, batch] : ledger.open) {
            if (batch.record->label) {
                listing.branches.push_back(*batch.record->label);
            }
        }
    });
    return listing;
}

std::optional<BranchEnd> Files::finish(TransactionId transaction, Verdict verdict,
                                       Deadline deadline) {
    Wait wait(deadline, options_.lock_timeout);
    const auto guard = root().lock_if_used(wait);
    const std::string batch = root().log().inspect([&](const Ledger& ledger) {
        const auto found = ledger.prepared.find(transaction);
        return found != ledger.prepared.end() ? found->second : std::string();
    });
    return guard && !batch.empty() ? std::optional(root().finish(batch, verdict)) : std::nullopt;
}

void Files::flush(Deadline deadline) {
    Wait wait(deadline, options_.lock_timeout);
    if (const auto guard = root().lock_if_used(wait)) {
        root().flush();
    }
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
    Wait wait(deadline, options_.lock_timeout);
    const auto guard = root().lock_if_used(wait);
    if (!guard || root().log().identity() != decider) {
        throw ResourceError("the root " + quote(root().site().root) + " is not the decider " +
                            to_string(decider));
    }
    return root().read_decision(transaction);
}

void Files::forget(std::span<const TransactionId> transactions, Deadline deadline) {
    Wait wait(deadline, options_.lock_timeout);
    if (const auto guard = root().lock_if_used(wait)) {
        root().forget(transactions);
        root().tidy();
    }
}

}  // namespace jtx
