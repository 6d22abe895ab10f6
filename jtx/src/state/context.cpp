#include "state/in_progress.hpp"
#include "state/transaction_state.hpp"

namespace jtx {

using detail::Enlistment;

TransactionId Context::id() const noexcept {
    return Enlistment::of(*this).transaction_id;
}

std::string Context::describe() const {
    const auto& transaction = Enlistment::of(*this).transaction;
    return (transaction.detached ? "the detached " : "") +
           detail::describe_transaction(transaction.id, transaction.name);
}

std::string_view Context::node() const noexcept {
    return Enlistment::of(*this).transaction.manager().options().node;
}

bool Context::in_transaction() const noexcept {
    return Enlistment::of(*this).transaction.transactional;
}

bool Context::detached() const noexcept {
    return Enlistment::of(*this).transaction.detached;
}

Status Context::status() const noexcept {
    return Enlistment::of(*this).transaction.status();
}

Isolation Context::isolation() const noexcept {
    return Enlistment::of(*this).transaction.isolation;
}

bool Context::read_only() const noexcept {
    const auto& self = Enlistment::of(*this);
    // Outside a transaction, a branch that autocommits may go on to serve a request that writes.
    return in_transaction() ? self.transaction.read_only
                            : !self.entry.traits.autocommits && !may_write();
}

bool Context::may_write() const noexcept {
    const auto& transaction = Enlistment::of(*this).transaction;
    const auto* request = detail::request_in(transaction);
    return !(request != nullptr ? request->read_only : transaction.read_only);
}

Deadline Context::deadline() const noexcept {
    const auto& transaction = Enlistment::of(*this).transaction;
    if (transaction.deadline_lifted) {
        return no_deadline;
    }
    const auto* request = detail::request_in(transaction);
    return request != nullptr ? request->deadline : transaction.deadline;
}

bool Context::atomicity_required() const noexcept {
    return Enlistment::of(*this).transaction.manager().options().atomicity == Atomicity::required;
}

bool Context::may_need_identity() const noexcept {
    const auto& manager = Enlistment::of(*this).transaction.manager();
    return in_transaction() && !read_only() && manager.options().atomicity != Atomicity::none &&
           manager.resource_count() > 1;
}

bool Context::holds_up_others() const noexcept {
    const auto now = status();
    bool awaited = false;
    if (now != Status::committing && now != Status::committed && now != Status::unknown) {
        awaited = detail::InProgress::has_waiters(id());
        detail::for_each_branch_of_thread([&](const Enlistment& other) {
            awaited = awaited || (&other != this && !other.end && other.branch->is_awaited());
        });
    }
    return awaited;
}

bool Context::alone() const noexcept {
    const auto& transaction = Enlistment::of(*this).transaction;
    return !transaction.transactional || transaction.enlistments.size() == 1;
}

bool Context::on_this_thread() const noexcept {
    const auto& transaction = Enlistment::of(*this).transaction;
    // One that is overdue is no obstacle: waiting for it rolls it back.
    return detail::request_in(transaction) != nullptr ||
           (transaction.was_last_on_this_thread() && !detail::has_passed(transaction.deadline));
}

bool Context::usable() const noexcept {
    auto& transaction = Enlistment::of(*this).transaction;
    const auto* request = detail::peek(transaction.manager());
    const bool is_current = request != nullptr && request->transaction.get() == &transaction;
    if (!is_current && transaction.detached) {
        transaction.note_thread();
        transaction.lent_native_handle = true;
    }
    return (is_current || transaction.detached) && !transaction.inherited() &&
           !transaction.ended() &&
           (!transaction.transactional || transaction.status() == Status::active) &&
           !detail::has_passed(is_current ? request->deadline : transaction.deadline);
}

void Context::abandon(const std::exception_ptr& cause) noexcept {
    const auto& self = Enlistment::of(*this);
    self.transaction.mark({"resource " + quote(self.entry.name), detail::message_of(cause), cause});
}

void Context::abandon_savepoint(const std::exception_ptr& cause) noexcept {
    const auto& self = Enlistment::of(*this);
    self.transaction.mark({"resource " + quote(self.entry.name), detail::message_of(cause), cause,
                           self.transaction.savepoints.size(), true});
}

void Context::report(const Error& warning) const noexcept {
    const auto& self = Enlistment::of(*this);
    detail::ErrorDetails::locate(warning, self.location());
    self.transaction.manager().report(warning);
}

std::vector<Identity> Context::possible_deciders() {
    const auto& manager = Enlistment::of(*this).transaction.manager();
    std::vector<Identity> deciders;
    if (manager.options().atomicity != Atomicity::none && in_transaction() && !read_only()) {
        for (auto* entry : manager.resources()) {
            if (entry->can_decide(deadline())) {
                deciders.push_back(entry->identify(deadline()));
            }
        }
    }
    return deciders;
}

}  // namespace jtx
