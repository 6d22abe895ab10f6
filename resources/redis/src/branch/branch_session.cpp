#include "branch/branch_session.hpp"

#include <algorithm>
#include <chrono>
#include <utility>

#include "command/refusal.hpp"
#include "support/platform/sleep.hpp"

namespace jtx::detail::redis {
namespace {

using namespace std::chrono_literals;

// How long a reservation outlasts a waiter that has died, or that no longer gets ahead.
constexpr auto reservation_time = 1s;
constexpr auto release_limit = 100ms;
// Between two blocking commands, a waiting worker looks for branches and jobs that are overdue.
constexpr auto longest_block = 500ms;
// The server looks at the time limits of blocked clients ten times a second.
constexpr auto block_overshoot = 200ms;
constexpr auto poll_interval = 20ms;

}  // namespace

BranchSession::BranchSession(Database& database, Context& context)
    : database_(database),
      context_(context),
      demotions_(database.server().route().demotions()),
      session_(database.lease(context)) {}

void BranchSession::connect() {
    if (database_.server().silent() && context_.holds_up_others()) {
        database_.server().require_answering(context_);
    }
    session_->connect(context_);
}

Answer BranchSession::run(Script script, std::span<const std::string_view> arguments,
                          const Waiter& waiter) {
    return database_.scripts().run(*session_, script, arguments,
                                   database_.server().command_limit(waiter));
}

Answer BranchSession::ask(Script script, std::initializer_list<std::string_view> arguments) {
    return when_free(Sending::harmless, [&] { return run(script, arguments, context_); });
}

Answer BranchSession::try_once(Sending sending, const std::function<Answer()>& attempt) {
    bool may_follow = true;
    for (bool may_repeat = sending == Sending::harmless;;) {
        connect();
        try {
            if (sending == Sending::changes_data) {
                database_.finish_owed(*session_, context_);
            }
            return attempt();
        } catch (const ResourceError& error) {
            // A replica has run nothing, and a new connection may lead to the new primary. A load
            // balancer may have dropped an idle connection without a word.
            const bool is_replica = is_code_of_replica(error.code_name());
            demoted_ = demoted_ || is_replica;
            const bool again = is_replica
                                   ? std::exchange(may_follow, false)
                                   : is_lost_connection(error) && std::exchange(may_repeat, false);
            if (!again) {
                throw;
            }
        }
    }
}

Answer BranchSession::when_free(Sending sending, const std::function<Answer()>& attempt) {
    // After an exception the session may be of no use, so those reservations are left to expire.
    reserved_.clear();
    std::string awaited;
    for (Wait wait(context_, database_.server().options().lock_timeout);;) {
        Answer answer = try_once(sending, attempt);
        if (answer.word == "reserved") {
            wait.pause("a key that another transaction was waiting for first");
        } else if (answer.word == "held") {
            // Branches that share a key can follow each other without a gap. They are kept away
            // only while they do, so that a branch that is stuck does not stop them.
            const auto& label = answer[1].text;
            if (answer[2].integer != 0 && !awaited.empty() && awaited != label) {
                reserve(answer[0].text);
            }
            awaited = label;
            context_.await(PreparedBranch::parse(label), "the key " + quote(answer[0].text), wait);
        } else {
            release_reservations();
            if (answer.word == "changed") {
                throw Conflict("the key " + quote(answer[0].text) +
                               " has changed since it was read");
            }
            if (answer.word == "taken") {
                throw Conflict("the job " + answer[1].text + " of " + quote(answer[0].text) +
                               " is no longer this worker's");
            }
            return answer;
        }
    }
}

// If the server refuses, the waiter only goes without this help.
void BranchSession::reserve(const std::string& key) {
    auto name = database_.server().options().key_prefix + std::string(reservation_infix) + key;
    const auto time = std::to_string(std::chrono::milliseconds(reservation_time).count());
    const auto reply = session_->call({"SET", name, "", "PX", time}, {},
                                      database_.server().command_limit(context_));
    if (!is_error(reply) && std::ranges::count(reserved_, name) == 0) {
        reserved_.push_back(std::move(name));
    }
}

void BranchSession::release_reservations() noexcept {
    try {
        if (reserving()) {
            session_->call({"DEL"},
                           std::vector<std::string_view>(reserved_.begin(), reserved_.end()),
                           database_.server().command_limit(after(release_limit)));
        }
    } catch (...) {  // NOLINT(bugprone-empty-catch): they expire
    }
    reserved_.clear();
}

void BranchSession::require_alone() const {
    if (!context_.alone()) {
        throw UsageError(
            "a transaction that has used another resource cannot wait for a job, since it would "
            "keep that resource's locks; take the job first");
    }
}

bool BranchSession::block(Deadline until,
                          const std::function<Words(std::chrono::milliseconds)>& command) {
    // A suspended transaction of this thread may hold a lock.
    if (has_passed(until) || context_.holds_up_others()) {
        return false;
    }
    const auto left = time_until(context_.deadline());
    if (left == 0ms) {
        throw Timeout("the deadline passed while waiting for a job");
    }
    const auto time = std::min<std::chrono::milliseconds>(
        {longest_block, time_until(until), left - block_overshoot});
    try {
        if (time > 0ms) {
            connect();
            const auto timeout = capped(database_.server().options().command_timeout);
            const TimeLimit limit(context_, timeout + time + block_overshoot, "command_timeout");
            const auto words = command(time);
            if (!is_error(session_->call(
                    {}, std::vector<std::string_view>(words.begin(), words.end()), limit))) {
                return true;
            }
        }
    } catch (const ResourceError& error) {
        if (!is_lost_connection(error)) {
            throw;
        }
    }
    // The deadline is near, or the server does not let this user block, or is full.
    sleep_until(std::min({after(poll_interval), until, context_.deadline()}));
    return true;
}

}  // namespace jtx::detail::redis
