#pragma once

#include <array>
#include <initializer_list>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "wire/connection.hpp"
#include "state/scripts.hpp"

namespace jtx::detail::redis {

class Server;

/// A script's answer: its first word, and what follows it. See scripts.hpp.
struct Answer {
    /// Empty if the script had nothing to say.
    std::string word;
    std::vector<RedisReply> values;

    /// Nil past the end.
    [[nodiscard]] const RedisReply& operator[](std::size_t index) const noexcept;
};

/// A connection that is logged in and runs jtx's scripts. No state of a transaction lives on it, so
/// it can be replaced at any time.
class Session {
public:
    /// Opens nothing.
    explicit Session(Server& server) noexcept : server_(server) {}

    [[nodiscard]] bool healthy() noexcept { return connection_ && connection_->healthy(); }
    /// Connects, if there is no connection or the server has closed it.
    void connect(Deadline deadline);
    void disconnect() noexcept { connection_.reset(); }

    /// One round trip; call `connect` first. Throws the answers "format" and "refused", and the
    /// server's errors.
    Answer run(Script script, std::span<const std::string_view> arguments, Deadline deadline);
    Answer run(Script script, std::initializer_list<std::string_view> arguments,
               Deadline deadline) {
        return run(script, std::span(arguments), deadline);
    }
    /// One round trip, since a server can change its role at any time.
    [[nodiscard]] bool is_replica(Deadline deadline);
    /// After `run` has thrown: whether the script may have run, or may yet.
    [[nodiscard]] bool unanswered() const noexcept { return unanswered_; }

private:
    void log_in(const TimeLimit& limit);
    void load_scripts(const TimeLimit& limit);
    void inspect(const TimeLimit& limit);
    RedisReply receive(const TimeLimit& limit, const std::string& request);
    RedisReply evaluate(std::string_view command, std::string_view text, Script script,
                        std::span<const std::string_view> arguments, const TimeLimit& limit);
    [[noreturn]] void refuse_format(std::string_view version) const;

    Server& server_;
    std::optional<Connection> connection_;
    std::array<std::string, script_count> digests_;
    bool unanswered_ = false;
};

}  // namespace jtx::detail::redis
