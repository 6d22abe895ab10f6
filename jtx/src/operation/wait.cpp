#include <jtx/resource.hpp>
#include <jtx/wait.hpp>

#include "request/suspension.hpp"
#include "state/enlistment.hpp"
#include "state/transaction_state.hpp"
#include "support/clock.hpp"
#include "support/platform/sleep.hpp"

namespace jtx {

using namespace std::chrono_literals;
using detail::Clock;

namespace {

// Shows those who wait for this thread that it waits too, so that they can find a cycle.
void announce_wait(const detail::Enlistment& waiting) {
    // Paths and keys are held only during a commit, which needs no further connection.
    if (waiting.entry.traits.stage == Stage::database) {
        waiting.transaction.waiting_in = &waiting.entry;
    }
    detail::for_each_branch_of_thread([&](const detail::Enlistment& other) {
        if (&other != &waiting && !other.end) {
            other.branch->note_waiting_elsewhere();
        }
    });
}

}  // namespace

Wait::Wait(const Context& context, std::chrono::milliseconds limit) noexcept
    : context_(&context), deadline_(context.deadline()), limit_(limit) {}

Wait::Wait(Deadline deadline, std::chrono::milliseconds limit) noexcept
    : deadline_(deadline), limit_(limit) {}

Deadline Wait::end() noexcept {
    if (started_ == Deadline{}) {
        started_ = Clock::now();
    }
    return std::min(deadline_, detail::after(limit_, started_));
}

Deadline Wait::check(std::string_view what) {
    const auto over = end();
    const auto now = Clock::now();
    // A rollback may have freed the lock, so the caller tries once more, even at the end of the
    // wait.
    if (detail::expire_suspended(now)) {
        return now;
    }
    if (now < over) {
        if (context_ != nullptr && now >= std::max(started_, announced_) + 20ms) {
            announced_ = now;
            announce_wait(detail::Enlistment::of(*context_));
        }
        return std::min(over, now + 20ms);
    }
    const auto waited = std::chrono::round<std::chrono::milliseconds>(now - started_);
    const auto message =
        "waited " + std::to_string(waited.count()) + " ms for " + std::string(what);
    if (now >= deadline_) {
        throw Timeout(message + ", and the time is up");
    }
    throw Conflict(message);
}

void Wait::pause(std::string_view what) {
    const auto latest = check(what);
    const auto now = Clock::now();
    const auto nap = std::clamp<Clock::duration>((now - started_) / 4, 20us, 5ms);
    detail::sleep_until(std::min(now + nap, latest));
}

}  // namespace jtx
