#include "connection/sentinels.hpp"

#include <algorithm>
#include <iterator>
#include <sstream>
#include <utility>
#include <vector>

#include "command/refusal.hpp"
#include "support/platform/sleep.hpp"
#include "wire/login.hpp"

namespace jtx::detail::redis {
namespace {

using namespace std::chrono_literals;

// Looking costs a system call for each sentinel.
constexpr auto look_interval = 1ms;
// A connection can be lost without a sign, and announcements with it, so the question is repeated.
constexpr auto question_interval = 1s;
constexpr auto longest_answer_time = 3s;
// How long a request waits for a sentinel to take a connection, or for fresh answers.
constexpr auto sentinel_patience = 250ms;
// The word of a sentinel that has gone counts this long, by when the others know what it knew.
constexpr auto opinion_life = 10s;

template <class Number>
Number number_in(const std::string& text) {
    Number number = 0;
    std::istringstream(text) >> number;
    return number;
}

}  // namespace

Sentinels::Sentinels(const Url& url, TlsClient* tls) : url_(url), tls_(tls) {
    for (const auto& address : url.addresses) {
        sentinels_.emplace_back(address);
    }
}

std::optional<Address> Sentinels::primary(Deadline deadline) {
    if (const auto now = Clock::now(); now >= looked_at_.load() + look_interval) {
        const bool stale = now >= answered_at_.load() + 2 * question_interval;
        const auto is_awaited = [](const Sentinel& sentinel) {
            return Clock::now() < sentinel.awaited_until.load();
        };
        // Half of the time is left for the server, should a sentinel hang.
        const auto until = now + time_until(deadline) / 2;
        for (look(until);
             stale && std::ranges::any_of(sentinels_, is_awaited) && !has_passed(until);
             look(until)) {
            sleep_for(look_interval);
        }
        looked_at_ = now;
    }
    const std::lock_guard lock(mutex_);
    return primary_;
}

Address Sentinels::require_primary(const TimeLimit& limit) {
    for (;; sleep_for(look_interval)) {
        if (auto address = primary(limit.end())) {
            return std::move(*address);
        }
        limit.note_blocked();
        limit.check(url_.describe());
        const std::lock_guard lock(mutex_);
        if (!primary_ && all_have_trouble()) {
            auto message = "no sentinel names the primary " + quote(url_.primary_name);
            for (const auto& sentinel : sentinels_) {
                message += "; " + sentinel.trouble;
            }
            throw ResourceError(message);
        }
    }
}

bool Sentinels::all_have_trouble() const {
    return std::ranges::count(sentinels_, "", &Sentinel::trouble) == 0;
}

void Sentinels::look(Deadline deadline) {
    for (auto& sentinel : sentinels_) {
        if (const std::unique_lock lock(sentinel.busy, std::try_to_lock); lock) {
            visit(sentinel, deadline);
        }
    }
}

void Sentinels::visit(Sentinel& sentinel, Deadline deadline) {
    if (std::exchange(sentinel.process, process_generation()) != process_generation()) {
        hang_up(sentinel, {});
        sentinel.ask_at = {};
    }
    const auto started = Clock::now();
    const TimeLimit limit(no_deadline, sentinel_patience, "the time for a sentinel");
    try {
        while (auto reply =
                   sentinel.connection ? sentinel.connection->try_receive(limit) : std::nullopt) {
            read(sentinel, *reply);
        }
        if (sentinel.asked_at && started >= *sentinel.asked_at + longest_answer_time) {
            sentinel.hung = true;
            throw ResourceError("the sentinel at " + to_string(sentinel.address) + " is silent");
        }
    } catch (const ResourceError& error) {
        // A connection that breaks between two questions may only have been idle for too long.
        const bool was_idle = !sentinel.asked_at && is_lost_connection(error);
        hang_up(sentinel, was_idle ? "" : error.message());
        sentinel.ask_at = was_idle ? started : started + 100ms;
    }
    if (sentinel.asked_at || started < sentinel.ask_at || started >= deadline) {
        return;
    }
    try {
        ask(sentinel, limit.share(1, time_until(deadline)));
    } catch (const Error& error) {
        hang_up(sentinel, error.message());
        // A host that is out of reach gets a small part of the program's time, once there is a
        // primary to go on with.
        const std::lock_guard lock(mutex_);
        sentinel.ask_at = Clock::now() + 100ms + (primary_ ? 50 : 0) * (Clock::now() - started);
    }
}

// A subscribed connection takes no question. The sentinel gets these commands together, so no
// announcement falls between its answer and the new subscription.
void Sentinels::ask(Sentinel& sentinel, const TimeLimit& limit) {
    const auto now = Clock::now();
    sentinel.asked_at = now;
    sentinel.ask_at = now + question_interval;
    // One that hung the last time is waited for only if no other is left.
    if (const std::lock_guard lock(mutex_); !sentinel.hung || all_have_trouble()) {
        sentinel.awaited_until = now + sentinel_patience;
    }
    if (sentinel.connection) {
        sentinel.connection->queue({"UNSUBSCRIBE"}, {});
    } else {
        const auto login = login_commands(url_.sentinel_login);
        sentinel.logged_in = login.empty();
        sentinel.connection.emplace(sentinel.address,
                                    "the sentinel at " + to_string(sentinel.address), tls_, limit);
        for (const auto& words : login) {
            sentinel.connection->queue(words);
        }
    }
    auto& connection = sentinel.connection.value();
    connection.queue({"SENTINEL", "MASTER", url_.primary_name}, {});
    // During a failover, this names the new primary earlier than the other answer does.
    connection.queue({"SENTINEL", "GET-MASTER-ADDR-BY-NAME", url_.primary_name}, {});
    connection.queue({"SUBSCRIBE", "+switch-master", "+promoted-slave"}, {});
    connection.send(limit);
}

void Sentinels::read(Sentinel& sentinel, const RedisReply& reply) {
    const auto& name = sentinel.connection.value().server();
    const auto& parts = reply.elements;
    if (!std::exchange(sentinel.logged_in, true)) {
        check_login(reply, name);
    } else if (is_error(reply, "NOAUTH")) {
        throw_refusal(name + " refused", "NOAUTH the url has no sentinel_password");
    } else if (is_error(reply)) {
        throw_refusal(name + " refused", reply.text);
    } else if (parts.size() == 2) {
        note_opinion(sentinel, {{.host = parts[0].text, .port = number_in<int>(parts[1].text)},
                                sentinel.epoch});
        answered_at_ = sentinel.asked_at.value_or(Clock::time_point{});
        sentinel.asked_at.reset();
        sentinel.hung = false;
        sentinel.awaited_until = Clock::time_point{};
    } else if (parts.size() == 3 && parts[0].text == "message") {
        read_announcement(sentinel, reply);
    } else if (parts.size() > 3) {
        sentinel.epoch = number_in<std::int64_t>(field_of(reply, "config-epoch"));
    }
}

// +switch-master     NAME OLD-HOST OLD-PORT HOST PORT
// +promoted-slave    slave ID HOST PORT @ NAME OLD-HOST OLD-PORT
void Sentinels::read_announcement(Sentinel& sentinel, const RedisReply& message) {
    std::istringstream text(message.elements[2].text);
    const std::vector<std::string> words{std::istream_iterator<std::string>(text), {}};
    const bool switched = message.elements[1].text == "+switch-master";
    const std::size_t name = switched ? 0 : 5;
    const std::size_t host = switched ? 3 : 2;
    if (words.size() > std::max(name, host + 1) && words[name] == url_.primary_name) {
        // The announcement lacks the failover's number, which the next answer brings.
        note_opinion(sentinel, {{.host = words[host], .port = number_in<int>(words[host + 1])},
                                sentinel.epoch + 1});
        sentinel.ask_at = {};
    }
}

void Sentinels::note_opinion(Sentinel& sentinel, Opinion opinion) {
    const std::lock_guard lock(mutex_);
    sentinel.trouble.clear();
    const Opinion* best = &sentinel.opinion.emplace(std::move(opinion));
    const auto rank = [&](const Opinion& one) {
        return std::pair(one.epoch, one.primary == primary_);
    };
    for (const auto& other : sentinels_) {
        if (other.opinion && rank(*other.opinion) > rank(*best) &&
            (other.trouble.empty() || Clock::now() < other.opinion->heard_at + opinion_life)) {
            best = &*other.opinion;
        }
    }
    primary_ = best->primary;
}

void Sentinels::hang_up(Sentinel& sentinel, std::string_view trouble) {
    sentinel.connection.reset();
    sentinel.asked_at.reset();
    sentinel.awaited_until = Clock::time_point{};
    const std::lock_guard lock(mutex_);
    sentinel.trouble = trouble;
}

void Sentinels::close() noexcept {
    for (auto& sentinel : sentinels_) {
        if (const std::unique_lock lock(sentinel.busy, std::try_to_lock); lock) {
            hang_up(sentinel, {});
            sentinel.ask_at = {};
        }
    }
}

}  // namespace jtx::detail::redis
