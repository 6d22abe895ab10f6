#pragma once

#include <chrono>
#include <initializer_list>
#include <memory>
#include <span>
#include <string>
#include <string_view>

#include <jtx/redis_values.hpp>
#include <jtx/wait.hpp>

#include "wire/url.hpp"

struct redisContext;  // NOLINT(readability-identifier-naming): hiredis's name

namespace jtx::detail::redis {

/// How long one exchange may take: until the request's deadline, or for an option's time.
class TimeLimit {
public:
    TimeLimit(Deadline deadline, std::chrono::milliseconds timeout, std::string_view option);

    [[nodiscard]] Deadline end() const noexcept { return end_; }
    /// Throws Timeout past the deadline, and ResourceError past the option's time.
    void check(const Url& url) const;

private:
    Deadline deadline_;
    Deadline end_;
    std::chrono::milliseconds timeout_;
    std::string_view option_;
};

/// One socket. After any exception it is of no more use.
///
/// hiredis connects and parses. The bytes are moved here, since hiredis raises SIGPIPE on a dead
/// socket and knows nothing of deadlines.
class Connection {
public:
    Connection(const Url& url, const TimeLimit& limit);

    /// False if the server has closed the socket, or has sent what nobody asked for.
    [[nodiscard]] bool healthy() noexcept;

    /// Adds a command, given in two parts, to those that `send` sends.
    void queue(std::initializer_list<std::string_view> words,
               std::span<const std::string_view> more = {});
    /// If this throws, the last of the commands has not run and never will.
    void send(const TimeLimit& limit);
    /// The next reply, which may be an error.
    RedisReply receive(const TimeLimit& limit);

private:
    struct Free {
        void operator()(redisContext* context) const noexcept;
    };

    /// Returns if the system call that just failed is worth another try.
    void handle_failure(const TimeLimit& limit) const;

    const Url& url_;
    std::unique_ptr<redisContext, Free> context_;
    std::string output_;
    std::chrono::steady_clock::time_point alive_at_;
};

/// Throws the server's `error`, such as "OOM command not allowed", with its first word as the code.
[[noreturn]] void throw_refusal(const std::string& what, std::string_view error);

}  // namespace jtx::detail::redis
