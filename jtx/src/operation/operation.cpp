#include "operation/operation.hpp"

#include "operation/await.hpp"
#include "commit/commit.hpp"
#include "base/process.hpp"
#include "request/requests.hpp"
#include "request/savepoints.hpp"
#include "recovery/auto_recovery.hpp"

namespace jtx::detail {
namespace {

// How long an operation outside a transaction is run again after a Conflict.
constexpr std::chrono::seconds rerun_limit{5};

const Frame& admit(Unit& unit, std::string_view resource) {
    if (unit.ended()) {
        unit.fail(UsageError("the transaction has ended"), resource);
    }
    const auto* frame = innermost(unit.engine());
    if (frame == nullptr || frame->unit.get() != &unit) {
        unit.fail(UsageError(frame_of(unit) != nullptr || unit.parked
                                 ? "the transaction is suspended"
                                 : "the transaction belongs to another thread; attach to it first"),
                  resource);
    }
    if (unit.engine().closed()) {
        unit.fail(UsageError("the manager is gone, so the transaction can only roll back"),
                  resource);
    }
    unit.check(*frame, resource);
    if (unit.transactional && unit.status() != Status::active) {
        unit.fail(UsageError("the transaction is ending"), resource);
    }
    return *frame;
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

// Runs `work` as the unit's business: it cannot end meanwhile, and a Timeout marks it.
template <class Work>
void as_operation(Unit& unit, const Slot& slot, const Work& work) {
    const Running running(unit.operations);
    try {
        work();
    } catch (const Error& error) {
        ErrorDetails::locate(error, unit.place(slot.name));
        if (const auto* frame = frame_of(unit);
            frame != nullptr && dynamic_cast<const Timeout*>(&error) != nullptr) {
            unit.mark_timed_out(*frame, std::current_exception());
        }
        throw;
    }
}

void begin_in_unit(Unit& unit, Slot& slot) {
    auto& enlistment =
        *unit.enlistments.emplace_back(std::make_unique<Enlistment>(unit, slot, unit.id));
    try {
        if (unit.transactional || slot.traits.autocommits) {
            enlistment.begin();
        }
        for (std::size_t level = 0; level < unit.savepoints.size(); ++level) {
            enlistment.branch->set_savepoint();
        }
    } catch (...) {
        const auto failure = resource_failure(enlistment.place());
        enlistment.roll_back();
        enlistment.branch.reset();
        unit.enlistments.pop_back();
        std::rethrow_exception(failure);
    }
}

// Outside a transaction, an operation gets a branch of its own.
void run_in_own_branch(Enlistment& outer, const Operation& operation) {
    Wait wait(outer, rerun_limit);
    while (true) {
        Enlistment own(outer.unit, outer.slot, next_transaction_id());
        try {
            try {
                own.begin();
                operation.call(operation.body, *own.branch);
                commit_alone(own);
                return;
            } catch (...) {
                own.roll_back();
                own.branch.reset();
                settle_postponed(own.unit);
                throw;
            }
        } catch (const Conflict&) {
            if (operation.rerun == Rerun::never || has_passed(wait.end())) {
                throw;
            }
        }
        wait.pause("a turn among conflicting writers");
    }
}

}  // namespace

Enlistment& enlist(Unit& unit, Slot& slot) {
    const auto turn = unit.take_turn();
    const auto deadline = admit(unit, slot.name).deadline;
    const auto enlisted = [&]() -> Enlistment* {
        for (const auto& enlistment : unit.enlistments) {
            if (&enlistment->slot == &slot) {
                return enlistment.get();
            }
        }
        return nullptr;
    };
    if (auto* enlistment = enlisted()) {
        return *enlistment;
    }
    if (const auto limit = unit.engine().options().max_resources_per_transaction;
        limit && unit.transactional && unit.enlistments.size() >= *limit) {
        unit.fail(UsageError("max_resources_per_transaction is " + std::to_string(*limit)),
                  slot.name);
    }
    if (!unit.savepoints.empty()) {
        require_savepoints(unit, slot);
    }
    as_operation(unit, slot, [&] {
        note_use(unit.engine(), slot);
        recover_if_due(unit.engine(), deadline);
        // Recovery may have called an error handler that used the resource.
        if (enlisted() == nullptr) {
            begin_in_unit(unit, slot);
        }
    });
    return *enlisted();
}

void operate(const Link& link, const Operation& operation) {
    if (!link.enlistment) {
        throw UsageError("this Access was moved from");
    }
    auto& enlistment = *link.enlistment;
    auto& unit = enlistment.unit;
    // The operation's callback may destroy the guard, and the branch must outlast the call.
    struct Afterwards {
        Unit& unit;
        ~Afterwards() { roll_back_if_dropped(unit); }
    } const afterwards{unit};
    const auto turn = unit.take_turn();
    if (admit(unit, enlistment.slot.name).read_only && operation.kind == Operation::Kind::write) {
        unit.fail(ReadOnly("a read-only request tried to write"), enlistment.slot.name);
    }
    const Running streaming(unit.streams, operation.kind == Operation::Kind::stream);
    as_operation(unit, enlistment.slot, [&] {
        if (enlistment.branch) {
            operation.call(operation.body, *enlistment.branch);
        } else {
            run_in_own_branch(enlistment, operation);
        }
    });
}

}  // namespace jtx::detail
