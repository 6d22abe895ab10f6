#include <jtx/user_transaction.hpp>

#include "request/requests.hpp"

namespace jtx {
namespace {

const detail::Frame* transaction_frame(const detail::Engine& engine) noexcept {
    const auto* frame = detail::innermost(engine);
    return frame != nullptr && frame->unit->transactional ? frame : nullptr;
}

std::shared_ptr<detail::Unit> begun_unit(const detail::Engine& engine, Verdict verdict) {
    const auto* frame = transaction_frame(engine);
    if (frame == nullptr) {
        throw UsageError("this thread has no transaction");
    }
    auto unit = frame->unit;
    if (frame->flat_owner == nullptr) {
        unit->fail(UsageError("the innermost request does not come from UserTransaction::begin"));
    }
    require_turn_to_end(*unit, frame->request, verdict);
    return unit;
}

}  // namespace

UserTransaction::~UserTransaction() {
    // By position, since each rollback shortens the stack.
    const auto& frames = detail::thread_frames();
    for (auto count = frames.size(); count > 0; count = std::min(count - 1, frames.size())) {
        if (const auto& frame = frames[count - 1]; frame.flat_owner == this) {
            const auto unit = frame.unit;
            abandon_request(*unit, frame.request, frame.role, nullptr);
        }
    }
}

void UserTransaction::begin() {
    if (const auto* frame = transaction_frame(*engine_)) {
        frame->unit->fail(PropagationError("UserTransaction::begin cannot run in a transaction"));
    }
    Mode mode;
    open_request(engine_, mode, detail::after(timeout_.load())).flat_owner = this;
}

Outcome UserTransaction::commit() {
    return commit_request(*begun_unit(*engine_, Verdict::commit), detail::OwnMark::throws);
}

void UserTransaction::rollback() {
    roll_back_request(*begun_unit(*engine_, Verdict::roll_back), nullptr);
}

void UserTransaction::set_rollback_only(std::string reason) {
    const auto* frame = transaction_frame(*engine_);
    if (frame == nullptr) {
        throw UsageError("this thread has no transaction");
    }
    TransactionView(frame->unit, frame->request).set_rollback_only(std::move(reason));
}

Status UserTransaction::status() const {
    const auto* frame = transaction_frame(*engine_);
    return frame != nullptr ? frame->unit->status() : Status::no_transaction;
}

void UserTransaction::set_timeout(std::optional<std::chrono::milliseconds> timeout) noexcept {
    timeout_ = timeout.value_or(std::chrono::milliseconds::max());
}

}  // namespace jtx
