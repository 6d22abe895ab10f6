#include "operation/operation.hpp"

#include "base/process.hpp"
#include "commit/commit.hpp"
#include "recovery/auto_recovery.hpp"
#include "recovery/settle.hpp"
#include "request/detached.hpp"
#include "request/requests.hpp"
#include "request/savepoints.hpp"

namespace jtx::detail {
namespace {

// How long an operation outside a transaction is run again after a Conflict.
constexpr std::chrono::seconds rerun_limit{5};

const OpenRequest& admit(TransactionState& transaction, std::string_view resource) {
    if (transaction.ended()) {
        transaction.fail(UsageError("the transaction has ended"), resource);
    }
    const auto* request = innermost(transaction.manager());
    if (request == nullptr || request->transaction.get() != &transaction) {
        const std::string why =
            request_in(transaction) != nullptr || transaction.suspended
                ? "the transaction is suspended"
                : "the transaction belongs to another thread; attach to it first";
        transaction.fail(UsageError(transaction.suspended ? why : why + hint_at_detached),
                         resource);
    }
    if (transaction.manager().closed()) {
        transaction.fail(UsageError("the manager is gone, so the transaction can only roll back"),
                         resource);
    }
    transaction.check(*request, resource);
    if (transaction.transactional && transaction.status() != Status::active) {
        transaction.fail(UsageError("the transaction is ending"), resource);
    }
    return *request;
}

// Counts a call for as long as it runs.
class Running {
public:
    explicit Running(int& count, bool counts = true) noexcept
        : count_(count), step_(counts ? 1 : 0) {
        count_ += step_;
    }
    Running(const Running&) = delete;
    Running& operator=(const Running&) = delete;
    ~Running() { count_ -= step_; }

private:
    int& count_;
    int step_;
};

// Runs `work` as an operation: the transaction cannot end meanwhile, and a Timeout marks it
// rollback-only.
template <class Work>
void as_operation(TransactionState& transaction, const ResourceEntry& entry, const Work& work) {
    const Running running(transaction.operations);
    try {
        work();
    } catch (const Error& error) {
        ErrorDetails::locate(error, transaction.location(entry.name));
        if (const auto* request = request_in(transaction);
            request != nullptr && dynamic_cast<const Timeout*>(&error) != nullptr) {
            transaction.mark_timed_out(*request, std::current_exception());
        }
        throw;
    }
}

void begin_branch(TransactionState& transaction, ResourceEntry& entry) {
    auto& enlistment = *transaction.enlistments.emplace_back(
        std::make_unique<Enlistment>(transaction, entry, transaction.id));
    try {
        if (transaction.transactional || entry.traits.autocommits) {
            enlistment.begin();
        }
        for (std::size_t level = 0; level < transaction.savepoints.size(); ++level) {
            enlistment.branch->set_savepoint();
        }
    } catch (...) {
        const auto failure = resource_failure(enlistment.location());
        enlistment.roll_back();
        enlistment.release();
        transaction.enlistments.pop_back();
        std::rethrow_exception(failure);
    }
}

// Outside a transaction, an operation gets a branch of its own.
void run_in_own_branch(Enlistment& outer, const Operation& operation) {
    Wait wait(outer, rerun_limit);
    while (true) {
        Enlistment own(outer.transaction, outer.entry, next_transaction_id());
        try {
            try {
                own.begin();
                operation.call(operation.body, *own.branch);
                commit_alone(own);
                return;
            } catch (...) {
                own.roll_back();
                own.release();
                settle_postponed(own.transaction);
                throw;
            }
        } catch (const Conflict&) {
            if (operation.rerun == Rerun::never || has_passed(wait.end())) {
                throw;
            }
            wait.pause("the end of a conflict: " + message_of(std::current_exception()));
        }
    }
}

}  // namespace

Enlistment& enlist(TransactionState& transaction, ResourceEntry& entry) {
    const DetachedCall call(transaction);
    const auto working = transaction.lock_work();
    const auto deadline = admit(transaction, entry.name).deadline;
    const auto enlisted = [&]() -> Enlistment* {
        for (const auto& enlistment : transaction.enlistments) {
            if (&enlistment->entry == &entry) {
                return enlistment.get();
            }
        }
        return nullptr;
    };
    if (auto* enlistment = enlisted()) {
        return *enlistment;
    }
    if (const auto limit = transaction.manager().options().max_resources_per_transaction;
        limit && transaction.transactional && transaction.enlistments.size() >= *limit) {
        transaction.fail(UsageError("max_resources_per_transaction is " + std::to_string(*limit)),
                         entry.name);
    }
    if (!transaction.savepoints.empty()) {
        require_savepoints(transaction, entry);
    }
    as_operation(transaction, entry, [&] {
        note_use(transaction.manager(), entry);
        recover_if_due(transaction.manager(), deadline);
        // Recovery may have called an error handler that used the resource.
        if (enlisted() == nullptr) {
            begin_branch(transaction, entry);
        }
    });
    return *enlisted();
}

void operate(const Link& link, const Operation& operation) {
    if (!link.enlistment) {
        throw UsageError("this Access was moved from");
    }
    auto& enlistment = *link.enlistment;
    auto& transaction = enlistment.transaction;
    // The operation's callback may destroy the guard, and the branch must outlast the call.
    struct Afterwards {
        TransactionState& transaction;
        ~Afterwards() {
            transaction.waiting_in.store(nullptr, std::memory_order_relaxed);
            roll_back_if_dropped(transaction);
        }
    } const afterwards{transaction};
    const DetachedCall call(transaction);
    const auto working = transaction.lock_work();
    if (admit(transaction, enlistment.entry.name).read_only &&
        operation.kind == Operation::Kind::write) {
        transaction.fail(ReadOnly("a read-only request tried to write"), enlistment.entry.name);
    }
    const Running streaming(transaction.streams, operation.kind == Operation::Kind::stream);
    as_operation(transaction, enlistment.entry, [&] {
        if (enlistment.branch) {
            operation.call(operation.body, *enlistment.branch);
        } else {
            run_in_own_branch(enlistment, operation);
        }
    });
}

}  // namespace jtx::detail
