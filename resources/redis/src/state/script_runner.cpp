#include "state/script_runner.hpp"

#include "command/refusal.hpp"

namespace jtx::detail::redis {

const RedisReply& Answer::operator[](std::size_t index) const noexcept {
    static const RedisReply nil;
    return index < values.size() ? values[index] : nil;
}

ScriptRunner::ScriptRunner(const Server& server)
    : server_(server),
      state_key_(server.options().key_prefix + "state"),
      endings_key_(server.options().key_prefix + "endings") {}

void ScriptRunner::load(Session& session, const TimeLimit& limit) {
    if (loaded_) {
        return;
    }
    std::vector<Words> commands(script_count);
    for (std::size_t i = 0; i < script_count; ++i) {
        commands[i] = {"SCRIPT", "LOAD", source_of(static_cast<Script>(i))};
    }
    auto replies = session.call_all(commands, limit);
    decltype(digests_) digests;
    for (std::size_t i = 0; i < script_count; ++i) {
        // For a user who may not run SCRIPT, the first EVAL of each script loads it.
        digests.at(i) = is_error(replies[i]) ? digest_of(session, commands[i].back(), limit)
                                             : std::move(replies[i].text);
    }
    if (const std::lock_guard lock(mutex_); !loaded_) {
        digests_ = std::move(digests);
        loaded_ = true;
    }
}

void ScriptRunner::cache(Session& session, const std::string& source,
                         const TimeLimit& limit) const {
    // Newer servers evict only the scripts that came by EVAL.
    if (is_error(session.call({"SCRIPT", "LOAD", source}, {}, limit))) {
        checked(session.call({"EVAL", source, "0"}, {}, limit));
    }
}

bool ScriptRunner::is_cached(Session& session, const std::string& source,
                             const TimeLimit& limit) const {
    auto reply = session.call({"EVALSHA", digest_of(session, source, limit), "0"}, {}, limit);
    if (is_error(reply, "NOSCRIPT")) {
        return false;
    }
    checked(std::move(reply));
    return true;
}

std::string ScriptRunner::digest_of(Session& session, const std::string& source,
                                    const TimeLimit& limit) const {
    return checked(session.call({"EVAL", "return redis.sha1hex(ARGV[1])", "0", source}, {}, limit))
        .text;
}

RedisReply ScriptRunner::checked(RedisReply reply) const {
    if (is_error(reply)) {
        throw_refusal(server_.url().describe() + " refused", reply.text);
    }
    return reply;
}

Answer ScriptRunner::run(Session& session, Script script,
                         std::span<const std::string_view> arguments,
                         const TimeLimit& limit) const {
    const auto evaluate = [&](std::string_view command, std::string_view text) {
        return script == Script::finish
                   ? session.call({command, text, "2", state_key_, endings_key_}, arguments, limit)
                   : session.call({command, text, "1", state_key_}, arguments, limit);
    };
    auto reply = evaluate("EVALSHA", digests_.at(static_cast<std::size_t>(script)));
    if (is_error(reply, "NOSCRIPT")) {
        reply = evaluate("EVAL", source_of(script));
    }
    if (reply.elements.empty()) {
        checked(std::move(reply));
        return {};
    }
    Answer answer{std::move(reply.elements.front().text), std::move(reply.elements)};
    answer.values.erase(answer.values.begin());
    if (answer.word == "format") {
        refuse_format(answer[0].text);
    }
    if (answer.word == "refused") {
        refuse_write(answer[1].text, answer[2].text, answer[0].text);
    }
    return answer;
}

void ScriptRunner::finish_unanswered(Session& session,
                                     std::span<const std::string_view> arguments) const {
    session.send_last({"EVAL", source_of(Script::finish), "2", state_key_, endings_key_},
                      arguments);
}

void ScriptRunner::refuse_format(std::string_view version) const {
    throw ResourceError("jtx's key " + quote(state_key_) + " in " + server_.url().describe() +
                        " has format " + quote(version) +
                        ", which is newer than this version of jtx reads; it is left untouched");
}

}  // namespace jtx::detail::redis
