#include <algorithm>
#include <random>

#include <jtx/manager.hpp>

#include "base/process.hpp"
#include "recovery/auto_recovery.hpp"
#include "recovery/recovery.hpp"
#include "request/detached.hpp"
#include "request/requests.hpp"
#include "request/suspension.hpp"
#include "support/platform/sleep.hpp"

namespace jtx {
namespace {

using namespace std::chrono_literals;
using detail::Clock;

// These bound the recovery that a user asks for. The resources' own limits usually end a wait
// sooner.
detail::RecoveryTimeouts explicit_timeouts() noexcept {
    return {30s, 10min};
}

// Sleeps for a random time in a window that doubles with each attempt, up to a tenth of a second.
void back_off(int attempt, Deadline deadline) {
    const auto window = std::min<Clock::duration>(500us * (1 << std::min(attempt, 10)), 100ms);
    const auto pause = detail::random_number() % static_cast<std::uint64_t>(window.count());
    detail::sleep_until(std::min(Clock::now() + Clock::duration(pause), deadline));
}

std::size_t count_on_thread(const detail::ManagerState& manager, std::optional<Status> status) {
    const auto count = std::ranges::count_if(detail::thread_requests(), [&](const auto& request) {
        const auto& transaction = *request.transaction;
        return &transaction.manager() == &manager && transaction.transactional &&
               !transaction.ended() &&
               (request.role == detail::Role::opener || request.role == detail::Role::attached) &&
               transaction.status() == status.value_or(transaction.status());
    });
    return static_cast<std::size_t>(count);
}

bool try_to_close(detail::ManagerState& manager) noexcept {
    if (manager.closed()) {
        return true;
    }
    if (!manager.shut()) {
        return false;
    }
    clean_up_at_close(manager);
    manager.close_resources();
    return true;
}

}  // namespace

JtxTransactionManager::JtxTransactionManager() : JtxTransactionManager(Options{}) {}

JtxTransactionManager::JtxTransactionManager(Options options)
    : state_(std::make_shared<detail::ManagerState>(std::move(options))) {}

JtxTransactionManager::~JtxTransactionManager() {
    if (!try_to_close(*state_)) {
        state_->report(
            UsageError("the manager was destroyed with requests open; they can only roll back"));
    }
    state_->orphan();
}

void JtxTransactionManager::report(const Error& warning) const noexcept {
    state_->report(warning);
}

void JtxTransactionManager::close() {
    if (!try_to_close(*state_)) {
        throw UsageError("the manager cannot close while requests or a recovery are open");
    }
}

const JtxTransactionManager::Options& JtxTransactionManager::options() const noexcept {
    return state_->options();
}

void JtxTransactionManager::set_options(Options options) {
    state_->set_options(std::move(options));
}

detail::ResourceRef JtxTransactionManager::add(
    const std::string& name, const std::type_info& type,
    const std::function<std::unique_ptr<Resource>()>& make) {
    return state_->add(name, type, make);
}

detail::ResourceRef JtxTransactionManager::find(std::string_view name,
                                                const std::type_info& type) const {
    return state_->find(name, type);
}

Resource& JtxTransactionManager::resource(detail::ResourceRef ref) const {
    const auto* entry = state_->entry(ref);
    if (entry == nullptr) {
        throw UsageError("the handle is empty, or comes from another manager");
    }
    return *entry->resource;
}

std::vector<std::string> JtxTransactionManager::resource_names() const {
    std::vector<std::string> names;
    for (const auto* entry : state_->resources()) {
        names.push_back(entry->name);
    }
    return names;
}

Transaction JtxTransactionManager::request(Mode mode) {
    const auto& request = open_request(state_, mode, detail::deadline_for(mode.timeout));
    return {request.transaction, request.number, request.role};
}

Transaction JtxTransactionManager::detached(Mode mode) {
    return {open_detached(state_, mode, detail::deadline_for(mode.timeout)), 0,
            detail::Role::opener};
}

void JtxTransactionManager::run(Mode& mode, void* block, void (*call)(void*, Transaction&)) {
    const auto deadline = detail::deadline_for(mode.timeout);
    for (int attempt = 1;; ++attempt) {
        // Opening a request moves the texts out of its mode, so every attempt but the last gets a
        // copy.
        auto copy = attempt < mode.attempts ? std::optional(mode) : std::nullopt;
        const auto& request = open_request(state_, copy ? *copy : mode, deadline);
        Transaction tx(request.transaction, request.number, request.role);
        tx.managed_ = true;
        std::optional<Event> retry;
        if (copy && tx.is_new()) {
            retry = {EventKind::retry, tx.id(), mode.name, {}, {}, {}, request.depth};
        }
        std::exception_ptr conflict;
        try {
            call(block, tx);
            tx.complete();
            return;
        } catch (const Conflict&) {
            conflict = std::current_exception();
            tx.abandon(conflict);
            if (!retry) {
                throw;
            }
        } catch (...) {
            tx.abandon(std::current_exception());
            throw;
        }
        const auto started = state_->stopwatch();
        back_off(attempt, deadline);
        if (detail::has_passed(deadline)) {
            throw detail::located(
                Timeout("its timeout passed while it was retried after a conflict: " +
                            detail::message_of(conflict),
                        conflict),
                {retry->transaction, mode.name});
        }
        state_->emit(*retry, started);
    }
}

std::optional<TransactionView> JtxTransactionManager::current() const {
    const auto* request = detail::innermost(*state_);
    if (request == nullptr || !request->transaction->transactional) {
        return std::nullopt;
    }
    return TransactionView(request->transaction, request->number);
}

std::size_t JtxTransactionManager::thread_transactions() const {
    return count_on_thread(*state_, std::nullopt);
}

std::size_t JtxTransactionManager::thread_transactions(Status status) const {
    return count_on_thread(*state_, status);
}

std::size_t JtxTransactionManager::total_transactions() const noexcept {
    return state_->open_transactions;
}

Suspended JtxTransactionManager::suspend() {
    Suspended token;
    token.requests_ = suspend_thread(state_);
    return token;
}

void JtxTransactionManager::resume(Suspended& token) {
    if (!token.requests_) {
        throw UsageError("the token was already resumed, or moved from");
    }
    resume_thread(*state_, *token.requests_);
    token.requests_.reset();
}

Transaction JtxTransactionManager::attach(const TransactionView& transaction) {
    if (!transaction.transaction_) {
        throw UsageError("this Transaction was moved from");
    }
    const auto& request = attach_request(*state_, transaction.transaction_, transaction.number_);
    return {request.transaction, request.number, request.role};
}

RecoveryReport JtxTransactionManager::recover() {
    const detail::ManagerState::Visit visit(*state_);
    auto timeouts = explicit_timeouts();
    detail::Recovery recovery(*state_, timeouts);
    auto report = recovery.recover();
    recovery.report_troubles();
    for (auto* entry : state_->resources()) {
        if (recovery.left_work(*entry)) {
            state_->schedule_recovery(*entry);
        }
    }
    return report;
}

std::vector<BranchReport> JtxTransactionManager::in_doubt() {
    const detail::ManagerState::Visit visit(*state_);
    auto timeouts = explicit_timeouts();
    return detail::Recovery(*state_, timeouts).in_doubt();
}

RecoveryReport JtxTransactionManager::resolve(TransactionId transaction, Verdict verdict) {
    const detail::ManagerState::Visit visit(*state_);
    auto timeouts = explicit_timeouts();
    return detail::Recovery(*state_, timeouts).resolve(transaction, verdict);
}

Identity JtxTransactionManager::renew_identity(std::string_view name) {
    const detail::ManagerState::Visit visit(*state_);
    auto timeouts = explicit_timeouts();
    return detail::Recovery(*state_, timeouts).renew_identity(state_->find(name));
}

}  // namespace jtx
