#pragma once

#include <functional>
#include <initializer_list>
#include <optional>
#include <span>
#include <string_view>
#include <vector>

#include <jtx/redis.hpp>

#include "command/words.hpp"
#include "connection/route.hpp"
#include "connection/silence.hpp"

namespace jtx::detail::redis {

class Session;

/// What all sessions with one server share.
struct Endpoint {
    Redis::Options options;
    Route route;
    /// Runs on each new connection, once it is logged in. If it throws, connecting fails.
    std::function<void(Session&, const TimeLimit&)> greet;
    Silence silence{};
};

/// A connection that is logged in. No state of a transaction lives on it, so it can be replaced at
/// any time.
class Session {
public:
    /// Opens nothing.
    explicit Session(Endpoint& endpoint) noexcept : endpoint_(endpoint) {}

    /// False once another session has found that the server has changed.
    [[nodiscard]] bool is_current() const noexcept {
        return link_ && endpoint_.route.is_current(*link_);
    }
    [[nodiscard]] bool healthy() noexcept {
        return link_ && !broken_ && is_current() && link_->connection.healthy();
    }
    /// Connects, unless there is a connection that still works and leads to the right server.
    void connect(const Waiter& waiter);
    void disconnect() noexcept { link_.reset(); }
    /// The name in messages of the server that it is connected to, and what that said of itself.
    [[nodiscard]] const std::string& server() const { return link_.value().connection.server(); }
    [[nodiscard]] const Greeting& greeting() const { return link_.value().greeting; }

    /// Sends a command, given in two parts, and returns its reply, which may be an error. Call
    /// `connect` first. After an exception, every call throws until it has connected again.
    RedisReply call(std::initializer_list<std::string_view> words,
                    std::span<const std::string_view> more, const TimeLimit& limit);
    /// The same for several commands, in one round trip.
    std::vector<RedisReply> call_all(const std::vector<Words>& commands, const TimeLimit& limit);
    /// After a call has thrown: whether its command may have run, or may yet.
    [[nodiscard]] bool unanswered() const noexcept { return unanswered_; }
    /// Sends a command behind one that is unanswered, and disconnects. If the server ever runs the
    /// second, it has run the first.
    void send_last(std::initializer_list<std::string_view> words,
                   std::span<const std::string_view> more);
    /// Takes one round trip, since a server can change its role at any time.
    [[nodiscard]] bool is_replica(const TimeLimit& limit);
    /// Waits until the replicas that the options ask for have all that this connection has written.
    /// Throws ResourceError, with the code name NOREPLICAS if the time was too short for them.
    void await_replicas(Waiter waiter);

private:
    [[nodiscard]] bool still_works(const Waiter& waiter);
    void note_failure(const TimeLimit& limit) noexcept;
    template <class Queue, class Receive>
    auto exchange(const TimeLimit& limit, const Queue& queue, const Receive& receive);

    Endpoint& endpoint_;
    std::optional<Link> link_;
    /// A late reply must never pass for that of the next command.
    bool broken_ = false;
    bool unanswered_ = false;
};

}  // namespace jtx::detail::redis
