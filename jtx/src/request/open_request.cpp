#include "request/propagation.hpp"
#include "request/requests.hpp"
#include "request/savepoints.hpp"

namespace jtx::detail {
namespace {

std::string describe(const Mode& mode) {
    return "a " + quote(to_string(mode.propagation)) + " request" +
           (mode.name.empty() ? "" : " named " + quote(mode.name));
}

void validate_join(const TransactionState& transaction, const Mode& mode) {
    if (mode.isolation != Isolation::resource_default && mode.isolation != transaction.isolation) {
        transaction.fail(PropagationError(
            describe(mode) + " asks for " + std::string(to_string(mode.isolation)) +
            ", but would join " + std::string(to_string(transaction.isolation))));
    }
    if (transaction.read_only && !mode.read_only) {
        transaction.fail(
            PropagationError(describe(mode) + " may write, but would join a read-only one"));
    }
}

OpenRequest open_transaction(const std::shared_ptr<ManagerState>& manager, bool transactional,
                             Mode& mode, Deadline deadline) {
    return {
        .transaction = std::make_shared<TransactionState>(manager, transactional, mode, deadline),
        .read_only = mode.read_only,
        .deadline = deadline};
}

// Within a transaction, a request can tighten the limits around it but not loosen them.
OpenRequest join(const OpenRequest& outer, Role role, Mode& mode, Deadline deadline) {
    auto& transaction = *outer.transaction;
    const auto working = transaction.lock_work();
    if (transaction.manager().closed()) {
        transaction.fail(UsageError("the manager is closed"));
    }
    if (transaction.ended()) {
        transaction.fail(RolledBack("the request that opened it", "it has rolled back"));
    }
    OpenRequest request{
        outer.transaction, transaction.next_request_number(), role, outer.level, mode.read_only,
        deadline};
    request.attached = outer.attached;
    if (transaction.transactional) {
        if (transaction.manager().options().validate_joins) {
            validate_join(transaction, mode);
        }
        request.read_only = mode.read_only || outer.read_only;
        request.deadline = std::min(deadline, outer.deadline);
    }
    if (role == Role::savepoint) {
        transaction.check(outer);
        if (transaction.status() != Status::active) {
            transaction.fail(UsageError("the transaction is ending"));
        }
        request.level = set_savepoint(transaction, request.number);
    }
    request.name = std::move(mode.name);
    return request;
}

OpenRequest& push_and_tell(OpenRequest request, EventKind kind, std::string_view detail) {
    auto& manager = request.transaction->manager();
    request.end_with_thread = [](const OpenRequest& open) noexcept {
        end_out_of_order(*open.transaction, open.number, open.role, "its thread ended", true);
    };
    const auto& pushed = push(std::move(request));
    if (manager.observed()) {
        manager.emit({kind, pushed.transaction->id, name_of(pushed), {}, detail, {}, pushed.depth},
                     Clock::now());
    }
    return *peek(manager);
}

// Makes room on the thread's stack before anything is opened, so that pushing the request cannot
// fail.
void make_room(const OpenRequest* outer) {
    if (outer != nullptr && outer->depth + 1 >= JtxTransactionManager::max_depth) {
        outer->transaction->fail(UsageError("a thread can have at most " +
                                            std::to_string(JtxTransactionManager::max_depth) +
                                            " requests open inside each other"));
    }
    if (auto& requests = thread_requests(); requests.size() == requests.capacity()) {
        requests.reserve(2 * requests.size());
    }
}

}  // namespace

OpenRequest& open_request(const std::shared_ptr<ManagerState>& manager, Mode& mode,
                          Deadline deadline, Outer outer_requests) {
    if (mode.attempts < 1) {
        throw UsageError("Mode::attempts must be 1 or more");
    }
    make_room(innermost(*manager));
    const auto* outer = outer_requests == Outer::heeded ? peek(*manager) : nullptr;
    const auto situation = outer == nullptr                    ? Situation::nothing
                           : outer->transaction->transactional ? Situation::transaction
                                                               : Situation::no_transaction;
    const bool same_scope = outer != nullptr && mode.scope &&
                            mode.scope == outer->transaction->scope &&
                            !manager->options().ignore_scopes;
    const auto detail = to_string(mode.propagation);
    switch (decide(mode.propagation, situation, same_scope)) {
        case Action::open_transaction:
            return push_and_tell(open_transaction(manager, true, mode, deadline),
                                 EventKind::request, detail);
        case Action::open_without_transaction:
            return push_and_tell(open_transaction(manager, false, mode, deadline),
                                 EventKind::request, detail);
        case Action::set_savepoint:
            return push_and_tell(join(*outer, Role::savepoint, mode, deadline), EventKind::request,
                                 detail);
        case Action::join:
            return push_and_tell(join(*outer, Role::joiner, mode, deadline), EventKind::join,
                                 detail);
        case Action::join_by_scope:
            return push_and_tell(join(*outer, Role::joiner, mode, deadline),
                                 EventKind::ignored_by_scope, detail);
        case Action::refuse:
            break;
    }
    if (situation == Situation::transaction) {
        outer->transaction->fail(PropagationError(describe(mode) + " cannot run in a transaction"));
    }
    throw PropagationError(describe(mode) +
                           (outer_requests == Outer::heeded
                                ? " needs a transaction, and this thread has none"
                                : " must join a transaction, so it cannot be detached"));
}

OpenRequest& attach_request(const ManagerState& manager,
                            const std::shared_ptr<TransactionState>& transaction,
                            std::uint64_t host) {
    if (&transaction->manager() != &manager) {
        transaction->fail(UsageError("it belongs to another manager"));
    }
    if (transaction->inherited()) {
        transaction->fail(UsageError("it belongs to the parent process"));
    }
    const auto* outer = innermost(manager);
    if (outer != nullptr && outer->transaction->transactional) {
        transaction->fail(UsageError("a thread that has a transaction cannot attach to one"));
    }
    make_room(outer);
    transaction->attach_thread();
    transaction->note_thread();
    note_attached_thread(*transaction, host);
    OpenRequest request{transaction,
                        transaction->next_request_number(),
                        Role::attached,
                        0,
                        transaction->read_only,
                        transaction->deadline};
    request.attached = request.number;
    return push_and_tell(std::move(request), EventKind::join, "attach");
}

}  // namespace jtx::detail
