#include <algorithm>
#include <random>
#include <thread>

#include <jtx/manager.hpp>

#include "base/process.hpp"
#include "recovery/recovery.hpp"
#include "request/requests.hpp"
#include "request/suspension.hpp"
#include "recovery/auto_recovery.hpp"

namespace jtx {
namespace {

using namespace std::chrono_literals;
using detail::Clock;

// For recovery that was asked for. The resources' own limits usually end a wait sooner.
constexpr detail::Patience patient{30s, 10min};

// A random pause in a window that doubles with each attempt, up to a tenth of a second.
void back_off(int attempt, Deadline deadline) {
    const auto window = std::min<Clock::duration>(500us * (1 << std::min(attempt, 10)), 100ms);
    const auto pause = detail::random_number() % static_cast<std::uint64_t>(window.count());
    std::this_thread::sleep_until(std::min(Clock::now() + Clock::duration(pause), deadline));
}

std::size_t count_on_thread(const detail::Engine& engine, std::optional<Status> status) {
    const auto count = std::ranges::count_if(detail::thread_frames(), [&](const auto& frame) {
        const auto& unit = *frame.unit;
        return &unit.engine() == &engine && unit.transactional && !unit.ended() &&
               (frame.role == detail::Role::opener || frame.role == detail::Role::guest) &&
               unit.status() == status.value_or(unit.status());
    });
    return static_cast<std::size_t>(count);
}

bool try_to_close(detail::Engine& engine) noexcept {
    if (engine.closed()) {
        return true;
    }
    if (!engine.shut()) {
        return false;
    }
    wind_up(engine);
    engine.close_resources();
    return true;
}

}  // namespace

JtxTransactionManager::JtxTransactionManager() : JtxTransactionManager(Options{}) {}

JtxTransactionManager::JtxTransactionManager(Options options)
    : engine_(std::make_shared<detail::Engine>(std::move(options))) {}

JtxTransactionManager::~JtxTransactionManager() {
    if (!try_to_close(*engine_)) {
        engine_->report(
            UsageError("the manager was destroyed with requests open; they can only roll back"));
    }
    engine_->orphan();
}

void JtxTransactionManager::close() {
    if (!try_to_close(*engine_)) {
        throw UsageError("the manager cannot close while requests or a recovery are open");
    }
}

const JtxTransactionManager::Options& JtxTransactionManager::options() const noexcept {
    return engine_->options();
}

void JtxTransactionManager::set_options(Options options) {
    engine_->set_options(std::move(options));
}

detail::SlotRef JtxTransactionManager::add(const std::string& name, const std::type_info& type,
                                           const std::function<std::unique_ptr<Resource>()>& make) {
    return engine_->add(name, type, make);
}

detail::SlotRef JtxTransactionManager::find(std::string_view name,
                                            const std::type_info& type) const {
    return engine_->find(name, type);
}

Transaction JtxTransactionManager::request(Mode mode) {
    const auto& frame = open_request(engine_, mode, detail::deadline_for(mode.timeout));
    return {frame.unit, frame.request, frame.role};
}

void JtxTransactionManager::run(Mode& mode, void* block, void (*call)(void*, Transaction&)) {
    const auto deadline = detail::deadline_for(mode.timeout);
    for (int attempt = 1;; ++attempt) {
        // Opening takes the mode's texts, so an attempt that may be followed gets a copy.
        auto copy = attempt < mode.attempts ? std::optional(mode) : std::nullopt;
        const auto& frame = open_request(engine_, copy ? *copy : mode, deadline);
        Transaction tx(frame.unit, frame.request, frame.role);
        tx.managed_ = true;
        std::optional<Event> retry;
        if (copy && tx.is_new()) {
            retry = {EventKind::retry, tx.id(), mode.name, {}, {}, {}, frame.depth};
        }
        try {
            call(block, tx);
            tx.complete();
            return;
        } catch (const Conflict&) {
            tx.abandon(std::current_exception());
            if (!retry) {
                throw;
            }
        } catch (...) {
            tx.abandon(std::current_exception());
            throw;
        }
        const auto started = engine_->stopwatch();
        back_off(attempt, deadline);
        if (detail::has_passed(deadline)) {
            throw detail::located(
                Timeout("its timeout passed while it was retried after conflicts"),
                {retry->transaction, mode.name});
        }
        engine_->emit(*retry, started);
    }
}

std::optional<TransactionView> JtxTransactionManager::current() const {
    const auto* frame = detail::innermost(*engine_);
    if (frame == nullptr || !frame->unit->transactional) {
        return std::nullopt;
    }
    return TransactionView(frame->unit, frame->request);
}

std::size_t JtxTransactionManager::thread_transactions() const {
    return count_on_thread(*engine_, std::nullopt);
}

std::size_t JtxTransactionManager::thread_transactions(Status status) const {
    return count_on_thread(*engine_, status);
}

std::size_t JtxTransactionManager::total_transactions() const noexcept {
    return engine_->open_transactions;
}

Suspended JtxTransactionManager::suspend() {
    Suspended token;
    token.frames_ = suspend_thread(engine_);
    return token;
}

void JtxTransactionManager::resume(Suspended& token) {
    if (!token.frames_) {
        throw UsageError("the token was already resumed, or moved from");
    }
    resume_thread(*engine_, *token.frames_);
    token.frames_.reset();
}

Transaction JtxTransactionManager::attach(const TransactionView& transaction) {
    if (!transaction.unit_) {
        throw UsageError("this Transaction was moved from");
    }
    const auto& frame = attach_request(*engine_, transaction.unit_, transaction.request_);
    return {frame.unit, frame.request, frame.role};
}

RecoveryReport JtxTransactionManager::recover() {
    const detail::Engine::Visit visit(*engine_);
    detail::Recovery recovery(*engine_, patient);
    auto report = recovery.recover();
    recovery.report_troubles();
    for (auto* slot : engine_->slots()) {
        if (recovery.left_work(*slot)) {
            schedule_recovery(*engine_, *slot);
        }
    }
    return report;
}

std::vector<BranchReport> JtxTransactionManager::in_doubt() {
    const detail::Engine::Visit visit(*engine_);
    return detail::Recovery(*engine_, patient).in_doubt();
}

RecoveryReport JtxTransactionManager::resolve(TransactionId transaction, Verdict verdict) {
    const detail::Engine::Visit visit(*engine_);
    return detail::Recovery(*engine_, patient).resolve(transaction, verdict);
}

}  // namespace jtx
