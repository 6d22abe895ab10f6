#include "connection/probe.hpp"

#include <algorithm>
#include <cerrno>
#include <utility>

#include "support/platform/sleep.hpp"

namespace jtx::detail::redis {
namespace {

using namespace std::chrono_literals;

// These three times are for a server nearby. A few round trips are added to them.
// A connection can be lost without a sign, and an address can move, so the question is repeated.
constexpr auto probe_interval = 1s;
// How long a new question is waited for.
constexpr auto probe_time = 250ms;
// The same for a transaction that holds up others, and the wait for an older question.
constexpr auto brief_probe_time = 25ms;

}  // namespace

void Probe::require_answering(const Context& context) {
    if (!endpoint_.silence.lasts()) {
        return;
    }
    const auto started = Clock::now();
    // Connecting, TLS and the question take a round trip each.
    const auto trip = endpoint_.route.connect_time();
    for (bool hurried = false;; sleep_for(2ms)) {
        hurried = hurried || context.holds_up_others();
        const auto patience = hurried ? brief_probe_time + 2 * trip : probe_time + 4 * trip;
        look(TimeLimit(context.deadline(), patience, "the time of a probe"));
        if (!endpoint_.silence.lasts()) {
            return;
        }
        const auto until = std::max(std::min(asked_at_.load(), started) + patience,
                                    hurried ? started : started + brief_probe_time);
        if (Clock::now() >= std::min(until, context.deadline())) {
            throw ResourceError(
                endpoint_.route.url().describe() + " has stopped answering, and is not back yet",
                ETIMEDOUT);
        }
    }
}

void Probe::look(const TimeLimit& limit) {
    const std::unique_lock lock(mutex_, std::try_to_lock);
    if (!lock) {
        return;
    }
    try {
        if (std::exchange(generation_, process_generation()) != process_generation()) {
            connection_.reset();
            asked_at_ = Clock::time_point{};
        }
        // An answer that came while nobody looked counts too.
        if (!is_answered(limit)) {
            const auto interval = probe_interval + 4 * endpoint_.route.connect_time();
            if (Clock::now() >= asked_at_.load() + interval ||
                endpoint_.route.is_deposed(address_, limit.end())) {
                ask(limit);
            }
            return;
        }
    } catch (const Error& error) {
        connection_.reset();
        // Any other failure is no silence: the transaction will meet it, and give its cause.
        const auto* failure = dynamic_cast<const ResourceError*>(&error);
        if (failure == nullptr || failure->code() == ETIMEDOUT) {
            return;
        }
    }
    connection_.reset();
    asked_at_ = Clock::time_point{};
    endpoint_.silence.end();
}

bool Probe::is_answered(const TimeLimit& limit) {
    while (connection_ && replies_due_ > 0 && connection_->try_receive(limit)) {
        --replies_due_;
    }
    return connection_ && replies_due_ == 0;
}

void Probe::ask(const TimeLimit& limit) {
    auto& route = endpoint_.route;
    if (asked_at_.exchange(Clock::now()) != Clock::time_point{}) {
        route.pass_over(address_);
    }
    connection_.reset();
    address_ = route.first_address(limit);
    connection_.emplace(route.open(address_, limit));
    auto commands = login_commands(route.url().login);
    // A server that has paused only its writers answers PING, but not this.
    commands.push_back({"EVAL", "return 0", "0"});
    for (const auto& words : commands) {
        connection_->queue(words);
    }
    replies_due_ = commands.size();
    connection_->send(limit);
}

void Probe::close() noexcept {
    if (const std::unique_lock lock(mutex_, std::try_to_lock); lock) {
        connection_.reset();
        asked_at_ = Clock::time_point{};
    }
}

}  // namespace jtx::detail::redis
