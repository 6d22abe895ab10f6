#include "request/propagation.hpp"
#include "request/requests.hpp"
#include "request/savepoints.hpp"

namespace jtx::detail {
namespace {

std::string describe(const Mode& mode) {
    return "a " + quote(to_string(mode.propagation)) + " request" +
           (mode.name.empty() ? "" : " named " + quote(mode.name));
}

void validate_join(const Unit& unit, const Mode& mode) {
    if (mode.isolation != Isolation::resource_default && mode.isolation != unit.isolation) {
        unit.fail(PropagationError(describe(mode) + " asks for " +
                                   std::string(to_string(mode.isolation)) + ", but would join " +
                                   std::string(to_string(unit.isolation))));
    }
    if (unit.read_only && !mode.read_only) {
        unit.fail(PropagationError(describe(mode) + " may write, but would join a read-only one"));
    }
}

Frame open_unit(const std::shared_ptr<Engine>& engine, bool transactional, Mode& mode,
                Deadline deadline) {
    return {.unit = std::make_shared<Unit>(engine, transactional, mode, deadline),
            .read_only = mode.read_only,
            .deadline = deadline};
}

// Within a transaction, a request can tighten the limits around it but not loosen them.
Frame join_unit(const Frame& outer, Role role, Mode& mode, Deadline deadline) {
    auto& unit = *outer.unit;
    const auto turn = unit.take_turn();
    if (unit.engine().closed()) {
        unit.fail(UsageError("the manager is closed"));
    }
    if (unit.ended()) {
        unit.fail(RolledBack("the request that opened it", "it has rolled back"));
    }
    Frame frame{outer.unit, unit.next_request(), role, outer.level, mode.read_only, deadline};
    frame.guest = outer.guest;
    if (unit.transactional) {
        if (unit.engine().options().validate_joins) {
            validate_join(unit, mode);
        }
        frame.read_only = mode.read_only || outer.read_only;
        frame.deadline = std::min(deadline, outer.deadline);
    }
    if (role == Role::savepoint) {
        unit.check(outer);
        if (unit.status() != Status::active) {
            unit.fail(UsageError("the transaction is ending"));
        }
        frame.level = set_savepoint(unit, frame.request);
    }
    frame.name = std::move(mode.name);
    return frame;
}

Frame& push_and_tell(Frame frame, EventKind kind, std::string_view detail) {
    auto& engine = frame.unit->engine();
    const auto& pushed = push(std::move(frame));
    if (engine.observed()) {
        engine.emit({kind, pushed.unit->id, name_of(pushed), {}, detail, {}, pushed.depth},
                    Clock::now());
    }
    return *peek(engine);
}

// Done before anything is opened, so that nothing can fail after it.
void make_room(const Frame* outer) {
    if (outer != nullptr && outer->depth + 1 >= JtxTransactionManager::max_depth) {
        outer->unit->fail(UsageError("a thread can have at most " +
                                     std::to_string(JtxTransactionManager::max_depth) +
                                     " requests open inside each other"));
    }
    if (auto& frames = thread_frames(); frames.size() == frames.capacity()) {
        frames.reserve(2 * frames.size());
    }
}

}  // namespace

Frame& open_request(const std::shared_ptr<Engine>& engine, Mode& mode, Deadline deadline) {
    if (mode.attempts < 1) {
        throw UsageError("Mode::attempts must be 1 or more");
    }
    make_room(innermost(*engine));
    const auto* outer = peek(*engine);
    const auto situation = outer == nullptr             ? Situation::nothing
                           : outer->unit->transactional ? Situation::transaction
                                                        : Situation::stretch;
    const bool same_scope = outer != nullptr && mode.scope && mode.scope == outer->unit->scope &&
                            !engine->options().ignore_scopes;
    const auto detail = to_string(mode.propagation);
    switch (decide(mode.propagation, situation, same_scope)) {
        case Action::open_transaction:
            return push_and_tell(open_unit(engine, true, mode, deadline), EventKind::request,
                                 detail);
        case Action::open_stretch:
            return push_and_tell(open_unit(engine, false, mode, deadline), EventKind::request,
                                 detail);
        case Action::set_savepoint:
            return push_and_tell(join_unit(*outer, Role::savepoint, mode, deadline),
                                 EventKind::request, detail);
        case Action::join:
            return push_and_tell(join_unit(*outer, Role::joiner, mode, deadline), EventKind::join,
                                 detail);
        case Action::join_by_scope:
            return push_and_tell(join_unit(*outer, Role::joiner, mode, deadline),
                                 EventKind::ignored_by_scope, detail);
        case Action::refuse:
            break;
    }
    if (situation == Situation::transaction) {
        outer->unit->fail(PropagationError(describe(mode) + " cannot run in a transaction"));
    }
    throw PropagationError(describe(mode) + " needs a transaction, and this thread has none");
}

Frame& attach_request(const Engine& engine, const std::shared_ptr<Unit>& unit, std::uint64_t host) {
    if (&unit->engine() != &engine) {
        unit->fail(UsageError("it belongs to another manager"));
    }
    if (unit->inherited()) {
        unit->fail(UsageError("it belongs to the parent process"));
    }
    const auto* outer = innermost(engine);
    if (outer != nullptr && outer->unit->transactional) {
        unit->fail(UsageError("a thread that has a transaction cannot attach to one"));
    }
    make_room(outer);
    unit->add_guest();
    note_guest(*unit, host);
    Frame frame{unit, unit->next_request(), Role::guest, 0, unit->read_only, unit->deadline};
    frame.guest = frame.request;
    return push_and_tell(std::move(frame), EventKind::join, "attach");
}

}  // namespace jtx::detail
