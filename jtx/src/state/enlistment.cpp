#include "state/enlistment.hpp"

#include "state/request_stack.hpp"
#include "state/transaction_state.hpp"

namespace jtx::detail {
namespace {

// While it lives, the pools can see that this thread's transactions wait to begin a resource.
class Beginning {
public:
    explicit Beginning(const ResourceEntry& entry) noexcept { show(&entry); }
    Beginning(const Beginning&) = delete;
    Beginning& operator=(const Beginning&) = delete;
    ~Beginning() { show(nullptr); }

private:
    static void show(const ResourceEntry* entry) noexcept {
        for (const auto& request : thread_requests()) {
            request.transaction->waiting_in.store(entry, std::memory_order_relaxed);
        }
    }
};

}  // namespace

ErrorLocation Enlistment::location() const noexcept {
    return transaction.location(entry.name);
}

void Enlistment::begin() {
    auto& manager = transaction.manager();
    const auto started = manager.stopwatch();
    const Beginning beginning(entry);
    try {
        // A resource that cannot prepare is the decider whenever it writes beside another. Its
        // identity must be committed by then, which the transaction's own lock would prevent.
        if (entry.traits.keeps_decisions && !entry.traits.prepares && manager.has_preparer() &&
            may_need_identity()) {
            entry.can_decide(deadline());
        }
        branch = entry.resource->begin(*this);
        if (!branch) {
            throw UsageError("Resource::begin returned no branch");
        }
    } catch (...) {
        std::rethrow_exception(resource_failure(location()));
    }
    counts_as_lock_holder_ = branch->blocks_asking();
    if (counts_as_lock_holder_) {
        ++entry.lock_holders;
    }
    transaction.has_begun = true;
    transaction.emit(EventKind::begin, started, entry.name);
}

void Enlistment::release() noexcept {
    if (std::exchange(counts_as_lock_holder_, false)) {
        --entry.lock_holders;
    }
    branch.reset();
}

BranchEnd Enlistment::finish(Verdict verdict) {
    if (branch) {
        return branch->finish(verdict);
    }
    return entry.resource->finish(transaction_id, verdict, no_deadline)
        .value_or(
            BranchEnd{verdict == Verdict::commit ? BranchState::committed : BranchState::unknown});
}

void Enlistment::roll_back() noexcept {
    if (end || (!branch && !prepared)) {
        return;
    }
    const auto started = transaction.manager().stopwatch();
    end = {BranchState::rolled_back};
    try {
        if (!prepared) {
            branch->rollback();
        } else if (auto ended = finish(Verdict::roll_back); ended.state != BranchState::unknown) {
            end = std::move(ended);
        }
    } catch (...) {
        const auto cause = std::current_exception();
        end->detail = "the rollback failed: " + message_of(cause);
        transaction.warn(Error(end->detail, cause), entry.name);
        transaction.manager().schedule_recovery(entry);
    }
    if (part != Part::reads || transaction.status() == Status::rolling_back) {
        transaction.emit(EventKind::rollback, started, entry.name, to_string(end->state));
    }
}

}  // namespace jtx::detail
