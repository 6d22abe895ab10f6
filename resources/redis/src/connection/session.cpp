#include "connection/session.hpp"

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <string>
#include <utility>

#include "command/refusal.hpp"

namespace jtx::detail::redis {
namespace {

// A load balancer may have dropped a connection that has been idle this long, without a word. A
// commit that is sent on it could not be repeated, so the connection is tried first.
constexpr auto suspect_idle_time = std::chrono::seconds(1);
constexpr auto trial_time = std::chrono::milliseconds(500);

}  // namespace

void Session::connect(const Waiter& waiter) {
    if (healthy() && !endpoint_.route.is_deposed(link_.value().address, waiter.deadline) &&
        still_works(waiter)) {
        return;
    }
    disconnect();
    const TimeLimit limit(waiter, endpoint_.options.connect_timeout, "connect_timeout");
    try {
        link_.emplace(endpoint_.route.connect(limit));
    } catch (...) {
        note_failure(limit);
        throw;
    }
    broken_ = false;
    try {
        endpoint_.greet(*this, limit);
    } catch (...) {
        disconnect();
        throw;
    }
}

bool Session::still_works(const Waiter& waiter) {
    Link& link = link_.value();
    if (link.connection.idle_time() < suspect_idle_time) {
        return true;
    }
    // Half of the request's time is left for a new connection.
    const TimeLimit limit(no_deadline, std::min(trial_time, time_until(waiter.deadline) / 2), {});
    broken_ = true;
    try {
        link.connection.queue({"HELLO", "2"}, {});
        link.connection.send(limit);
        broken_ =
            says_replica(link.connection.receive(limit), server()) && !link.greeting.is_replica;
        if (broken_) {
            endpoint_.route.note_replica(link);
        }
    } catch (const ResourceError&) {
        // The other idle connections are likely to be gone too.
        endpoint_.route.end_generation_of(link);
    }
    return !broken_;
}

/// Called while an exception is being handled.
void Session::note_failure(const TimeLimit& limit) noexcept {
    try {
        throw;
    } catch (const Timeout&) {
        endpoint_.silence.note_missed_deadline(limit.quiet_since());
    } catch (const ResourceError& error) {
        if (error.code() == ETIMEDOUT) {
            endpoint_.silence.begin();
        } else if (link_ && is_lost_connection(error)) {
            // What ended this connection may have ended the idle ones, without a sign.
            endpoint_.route.end_generation_of(*link_);
        }
    } catch (...) {  // NOLINT(bugprone-empty-catch): nothing else tells of the server
    }
    // By now the url may lead to another server.
    if (link_ && endpoint_.silence.lasts() && endpoint_.route.end_generation_of(*link_)) {
        endpoint_.route.pass_over(link_->address);
    }
}

template <class Queue, class Receive>
auto Session::exchange(const TimeLimit& limit, const Queue& queue, const Receive& receive) {
    unanswered_ = false;
    if (!link_ || broken_) {
        throw ResourceError("lost the connection to " + endpoint_.route.url().describe(),
                            ECONNRESET);
    }
    auto& connection = link_->connection;
    try {
        queue(connection);
        connection.send(limit);
        unanswered_ = true;
        auto replies = receive(connection);
        unanswered_ = false;
        endpoint_.silence.note_answer();
        return replies;
    } catch (const std::bad_alloc&) {
        disconnect();
        throw ResourceError("out of memory while talking to " + endpoint_.route.url().describe(),
                            ENOMEM);
    } catch (...) {
        note_failure(limit);
        broken_ = true;
        if (!unanswered_) {
            disconnect();
        }
        throw;
    }
}

RedisReply Session::call(std::initializer_list<std::string_view> words,
                         std::span<const std::string_view> more, const TimeLimit& limit) {
    auto reply = exchange(
        limit, [&](Connection& connection) { connection.queue(words, more); },
        [&](Connection& connection) { return connection.receive(limit); });
    if (is_error(reply) && is_code_of_replica(reply.text.substr(0, reply.text.find(' ')))) {
        endpoint_.route.note_replica(link_.value());
    }
    return reply;
}

std::vector<RedisReply> Session::call_all(const std::vector<Words>& commands,
                                          const TimeLimit& limit) {
    const auto queue = [&](Connection& connection) {
        for (const auto& words : commands) {
            connection.queue(words);
        }
    };
    return exchange(limit, queue, [&](Connection& connection) {
        std::vector<RedisReply> replies(commands.size());
        for (auto& reply : replies) {
            reply = connection.receive(limit);
        }
        return replies;
    });
}

void Session::send_last(std::initializer_list<std::string_view> words,
                        std::span<const std::string_view> more) {
    if (link_ && unanswered_) {
        link_->connection.queue(words, more);
        link_->connection.send_last();
    }
    disconnect();
}

bool Session::is_replica(const TimeLimit& limit) {
    const auto hello = call({"HELLO", "2"}, {}, limit);
    const bool replica = says_replica(hello, server());
    if (replica) {
        endpoint_.route.note_replica(link_.value());
    }
    return replica;
}

void Session::await_replicas(Waiter waiter) {
    const auto& options = endpoint_.options;
    if (options.wait_for_replicas == 0) {
        return;
    }
    const auto time = capped(options.replica_timeout);
    const auto wanted = std::to_string(options.wait_for_replicas);
    waiter.allowance += time;
    const auto reply =
        call({"WAIT", wanted, std::to_string(time.count())}, {},
             TimeLimit(waiter, capped(options.command_timeout) + time, "command_timeout"));
    if (is_error(reply)) {
        throw_refusal(server() + " refused to wait for its replicas", reply.text);
    }
    if (std::cmp_less(reply.integer, options.wait_for_replicas)) {
        throw ResourceError("only " + std::to_string(reply.integer) + " of " + wanted +
                                " replicas of " + server() + " confirmed within replica_timeout (" +
                                std::to_string(time.count()) + " ms)",
                            "NOREPLICAS");
    }
}

}  // namespace jtx::detail::redis
