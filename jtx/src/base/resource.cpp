#include <jtx/resource.hpp>

namespace jtx {
namespace {

[[noreturn]] void throw_missing(const std::string& function) {
    throw UsageError("the resource's Traits call for " + function + ", but it has none");
}

}  // namespace

void Branch::set_savepoint() {
    throw_missing("Branch::set_savepoint");
}

void Branch::release_savepoint() {
    throw_missing("Branch::release_savepoint");
}

void Branch::roll_back_to_savepoint() {
    throw_missing("Branch::roll_back_to_savepoint");
}

Vote Branch::prepare(const PreparedBranch& /*label*/) {
    throw_missing("Branch::prepare");
}

BranchEnd Branch::finish(Verdict /*verdict*/) {
    throw_missing("Branch::finish");
}

void Branch::claim(const Decision& /*decision*/, std::span<const TransactionId> /*obsolete*/) {
    throw_missing("Branch::claim");
}

std::optional<Decision> Branch::read_decision(TransactionId /*transaction*/) {
    throw_missing("Branch::read_decision");
}

Identity Resource::identify(Deadline /*deadline*/) {
    throw_missing("Resource::identify");
}

Listing Resource::list_prepared(Deadline /*deadline*/) {
    throw_missing("Resource::list_prepared");
}

std::optional<BranchEnd> Resource::finish(TransactionId /*transaction*/, Verdict /*verdict*/,
                                          Deadline /*deadline*/) {
    throw_missing("Resource::finish");
}

std::optional<Identity> Resource::stored_identity(Deadline /*deadline*/) {
    throw_missing("Resource::stored_identity");
}

std::vector<Decision> Resource::list_decisions(Deadline /*deadline*/) {
    throw_missing("Resource::list_decisions");
}

std::optional<Decision> Resource::ask(TransactionId /*transaction*/, Identity /*decider*/,
                                      Deadline /*deadline*/) {
    throw_missing("Resource::ask");
}

void Resource::forget(std::span<const TransactionId> /*transactions*/, Deadline /*deadline*/) {
    throw_missing("Resource::forget");
}

Identity Resource::renew_identity(Deadline /*deadline*/) {
    throw UsageError("this kind of resource has no identity that can be renewed");
}

}  // namespace jtx
