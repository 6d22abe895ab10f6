#pragma once

#include <functional>
#include <initializer_list>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include <jtx/redis_values.hpp>

#include "command/words.hpp"
#include "wire/time_limit.hpp"
#include "wire/tls.hpp"
#include "wire/url.hpp"

struct redisContext;  // NOLINT(readability-identifier-naming): hiredis's name

namespace jtx::detail::redis {

/// One socket. After an exception it is good only for `send_last`.
///
/// hiredis connects and parses. The bytes are moved here, since hiredis raises SIGPIPE on a dead
/// socket and knows nothing of deadlines.
class Connection {
public:
    /// `tls` is null for a plain connection. Otherwise the first commands go out once the handshake
    /// is complete, and waiting for their replies drives it. `server` is the name in messages.
    Connection(const Address& address, std::string server, TlsClient* tls, const TimeLimit& limit);

    [[nodiscard]] const std::string& server() const noexcept { return server_; }
    /// False if the server has closed the socket, or has sent what nobody asked for.
    [[nodiscard]] bool healthy() noexcept;
    /// How long the server had said nothing when `healthy` was last asked.
    [[nodiscard]] Clock::duration idle_time() const noexcept { return checked_at_ - answered_at_; }
    /// Has `check` called whenever the server keeps this connection waiting. It ends the wait by
    /// throwing.
    void while_waiting(std::function<void(const TimeLimit&)> check) {
        while_waiting_ = std::move(check);
    }

    /// Adds a command, given in two parts, to those that `send` sends.
    void queue(std::initializer_list<std::string_view> words,
               std::span<const std::string_view> more = {});
    void queue(const Words& words);
    /// If this throws, the last of the commands has not run and never will.
    void send(const TimeLimit& limit);
    /// Sends the commands if that takes no waiting, before the connection is closed.
    void send_last() noexcept;
    /// The next reply, which may be an error.
    RedisReply receive(const TimeLimit& limit);
    /// The same if it has arrived, without waiting for it.
    std::optional<RedisReply> try_receive(const TimeLimit& limit);

private:
    struct Free {
        void operator()(redisContext* context) const noexcept;
    };

    void send_bytes(std::string_view bytes, const TimeLimit& limit);
    std::optional<RedisReply> parse_reply();
    /// Passes on to the parser what arrives in the next few milliseconds. False if nothing does.
    bool read_some(const TimeLimit& limit);
    void check(const TimeLimit& limit) const;

    std::string server_;
    std::unique_ptr<redisContext, Free> context_;
    std::string output_;
    std::unique_ptr<Tls> tls_;
    bool waits_for_handshake_ = false;
    std::function<void(const TimeLimit&)> while_waiting_;
    Clock::time_point answered_at_;
    Clock::time_point checked_at_;
};

}  // namespace jtx::detail::redis
