#include "state/enlistment.hpp"

#include "state/request_stack.hpp"
#include "state/transaction_state.hpp"
#include "recovery/auto_recovery.hpp"

namespace jtx {

using detail::Enlistment;

namespace detail {
namespace {

// Shows the pools that all of this thread's units may be waiting for a resource.
class Beginning {
public:
    explicit Beginning(const Slot& slot) noexcept { show(&slot); }
    Beginning(const Beginning&) = delete;
    Beginning& operator=(const Beginning&) = delete;
    ~Beginning() { show(nullptr); }

private:
    static void show(const Slot* slot) noexcept {
        for (const auto& frame : thread_frames()) {
            frame.unit->beginning.store(slot, std::memory_order_relaxed);
        }
    }
};

}  // namespace

Place Enlistment::place() const noexcept {
    return unit.place(slot.name);
}

void Enlistment::begin() {
    auto& engine = unit.engine();
    const auto started = engine.stopwatch();
    const Beginning beginning(slot);
    try {
        // Such a resource decides whenever it writes beside another. Its identity must be
        // committed by then, which its own lock would prevent later.
        if (slot.traits.keeps_decisions && !slot.traits.prepares && engine.has_preparer() &&
            engine.options().atomicity != Atomicity::none && in_transaction() && !read_only()) {
            slot.can_decide(deadline());
        }
        branch = slot.resource->begin(*this);
        if (!branch) {
            throw UsageError("Resource::begin returned no branch");
        }
    } catch (...) {
        std::rethrow_exception(resource_failure(place()));
    }
    unit.has_begun = true;
    unit.emit(EventKind::begin, started, slot.name);
}

BranchEnd Enlistment::finish(Verdict verdict) {
    if (branch) {
        return branch->finish(verdict);
    }
    return slot.resource->finish(transaction_id, verdict, no_deadline)
        .value_or(
            BranchEnd{verdict == Verdict::commit ? BranchState::committed : BranchState::unknown});
}

void Enlistment::roll_back() noexcept {
    if (end || (!branch && !prepared)) {
        return;
    }
    const auto started = unit.engine().stopwatch();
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
        unit.warn(Error(end->detail + ". Nothing was committed", cause), slot.name);
        schedule_recovery(unit.engine(), slot);
    }
    if (part != Part::reads || unit.status() == Status::rolling_back) {
        unit.emit(EventKind::rollback, started, slot.name, to_string(end->state));
    }
}

}  // namespace detail

TransactionId Context::id() const noexcept {
    return Enlistment::of(*this).transaction_id;
}

std::string Context::describe() const {
    const auto& unit = Enlistment::of(*this).unit;
    return detail::describe_transaction(unit.id, unit.name);
}

std::string_view Context::node() const noexcept {
    return Enlistment::of(*this).unit.engine().options().node;
}

bool Context::in_transaction() const noexcept {
    return Enlistment::of(*this).unit.transactional;
}

Status Context::status() const noexcept {
    return Enlistment::of(*this).unit.status();
}

Isolation Context::isolation() const noexcept {
    return Enlistment::of(*this).unit.isolation;
}

bool Context::read_only() const noexcept {
    const auto& self = Enlistment::of(*this);
    // A branch that serves a whole stretch outlasts the request that first uses it.
    return in_transaction() ? self.unit.read_only : !self.slot.traits.autocommits && !may_write();
}

bool Context::may_write() const noexcept {
    const auto& unit = Enlistment::of(*this).unit;
    const auto* frame = detail::frame_of(unit);
    return !(frame != nullptr ? frame->read_only : unit.read_only);
}

Deadline Context::deadline() const noexcept {
    const auto& unit = Enlistment::of(*this).unit;
    if (unit.deadline_lifted) {
        return no_deadline;
    }
    const auto* frame = detail::frame_of(unit);
    return frame != nullptr ? frame->deadline : unit.deadline;
}

bool Context::alone() const noexcept {
    const auto& unit = Enlistment::of(*this).unit;
    return !unit.transactional || unit.enlistments.size() == 1;
}

bool Context::on_this_thread() const noexcept {
    return detail::frame_of(Enlistment::of(*this).unit) != nullptr;
}

bool Context::usable() const noexcept {
    const auto& unit = Enlistment::of(*this).unit;
    const auto* frame = detail::peek(unit.engine());
    return frame != nullptr && frame->unit.get() == &unit && !unit.inherited() && !unit.ended() &&
           (!unit.transactional || unit.status() == Status::active) &&
           !detail::has_passed(frame->deadline);
}

void Context::abandon(const std::exception_ptr& cause) noexcept {
    const auto& self = Enlistment::of(*this);
    self.unit.mark({"resource " + quote(self.slot.name), detail::message_of(cause), cause});
}

void Context::abandon_savepoint(const std::exception_ptr& cause) noexcept {
    const auto& self = Enlistment::of(*this);
    self.unit.mark({"resource " + quote(self.slot.name), detail::message_of(cause), cause,
                    self.unit.savepoints.size()});
}

void Context::report(const Error& warning) const noexcept {
    const auto& self = Enlistment::of(*this);
    detail::ErrorDetails::locate(warning, self.place());
    self.unit.engine().report(warning);
}

std::vector<Identity> Context::possible_deciders() {
    const auto& engine = Enlistment::of(*this).unit.engine();
    std::vector<Identity> deciders;
    if (engine.options().atomicity != Atomicity::none && in_transaction() && !read_only()) {
        for (auto* slot : engine.slots()) {
            if (slot->can_decide(deadline())) {
                deciders.push_back(slot->identify(deadline()));
            }
        }
    }
    return deciders;
}

}  // namespace jtx
