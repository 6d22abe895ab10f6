#pragma once

#include <array>
#include <atomic>
#include <initializer_list>
#include <mutex>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "connection/server.hpp"
#include "state/scripts.hpp"

namespace jtx::detail::redis {

/// A script's answer: its first word, and what follows it. See scripts.hpp.
struct Answer {
    /// Empty if the script had nothing to say.
    std::string word;
    std::vector<RedisReply> values;

    /// Nil past the end.
    [[nodiscard]] const RedisReply& operator[](std::size_t index) const noexcept;
};

/// Runs jtx's scripts on the sessions of one server.
class ScriptRunner {
public:
    explicit ScriptRunner(const Server& server);

    [[nodiscard]] const std::string& state_key() const noexcept { return state_key_; }
    [[nodiscard]] const std::string& endings_key() const noexcept { return endings_key_; }

    /// Learns the digests by which the scripts are called, unless they are known.
    void load(Session& session, const TimeLimit& limit);
    /// Takes one round trip on a connected session. Throws the answers "format" and "refused", and
    /// the server's errors.
    Answer run(Session& session, Script script, std::span<const std::string_view> arguments,
               const TimeLimit& limit) const;
    Answer run(Session& session, Script script, std::initializer_list<std::string_view> arguments,
               const TimeLimit& limit) const {
        return run(session, script, std::span(arguments), limit);
    }
    /// Sends `finish` behind a script that is unanswered, and waits for neither.
    void finish_unanswered(Session& session, std::span<const std::string_view> arguments) const;
    [[noreturn]] void refuse_format(std::string_view version) const;

    /// Puts a script that does nothing into the server's script cache, and looks for it there.
    void cache(Session& session, const std::string& source, const TimeLimit& limit) const;
    bool is_cached(Session& session, const std::string& source, const TimeLimit& limit) const;

private:
    RedisReply checked(RedisReply reply) const;
    std::string digest_of(Session& session, const std::string& source,
                          const TimeLimit& limit) const;

    const Server& server_;
    std::string state_key_;
    std::string endings_key_;
    std::mutex mutex_;
    /// Once this is set, the digests no longer change.
    std::atomic<bool> loaded_ = false;
    std::array<std::string, script_count> digests_;
};

}  // namespace jtx::detail::redis
