#include "branch/raw_command.hpp"

#include <algorithm>

#include <jtx/errors.hpp>

#include "support/text.hpp"

namespace jtx::detail::redis {
namespace {

bool has(const RedisReply& list, std::string_view word) {
    return std::ranges::find(list.elements, word, &RedisReply::text) != list.elements.end();
}

/// The reads whose answer changes with no write, though some servers do not say so.
bool varies_by_itself(std::string_view name) {
    return name == "pfcount" || name == "httl" || name == "hpttl" || name == "memory" ||
           name == "vrandmember";
}

}  // namespace

RawCommand classify(const Words& command, BranchSession& session, const Context& context) {
    if (command.empty() || command.size() > max_command_words) {
        throw UsageError("a raw Redis command takes from 1 to " +
                         std::to_string(max_command_words) + " words");
    }
    const auto name = lower_case(command[0]);
    // Only the name is shown: the rest may be a password.
    const auto refusal = [&](const std::string& reason) {
        return UsageError("the raw Redis command " + quote(name.substr(0, name.find(' '))) + " " +
                          reason);
    };
    if (name.find(' ') != std::string::npos) {
        throw refusal("has a space in its name; give each word as an argument of its own");
    }

    const std::vector<std::string_view> arguments(command.begin(), command.end());
    const auto answer = session.when_free(
        Sending::harmless, [&] { return session.run(Script::describe, arguments, context); });
    if (answer.word.empty()) {
        throw refusal("is unknown to the server");
    }
    const RedisReply& flags = answer[0];
    const RedisReply& tips = answer[1];
    const RedisReply& keys = answer[2];

    const bool touches_no_data = name == "ping" || name == "echo" || name == "time";
    const bool publishes = name == "publish";
    if (has(flags, "blocking")) {
        throw refusal("can block, which a transaction must not");
    }
    // These reach into other servers and databases, where jtx holds no locks.
    const bool leaves_database =
        name == "migrate" || name == "move" || (name == "copy" && command.size() > 4);
    if (has(flags, "noscript") || has(flags, "admin") || leaves_database ||
        !(has(flags, "write") || has(flags, "readonly") || touches_no_data || publishes)) {
        throw refusal("is no read or write of this database's keys, so jtx cannot run it");
    }
    if (keys.kind == RedisReply::Kind::nil) {
        throw refusal("has the wrong number of arguments");
    }
    if (has(flags, "write") && keys.elements.empty()) {
        throw refusal("writes without naming its keys, so jtx cannot lock them");
    }

    RawCommand raw;
    raw.writes = has(flags, "write") || publishes;
    raw.needs_no_memory = !has(flags, "denyoom");
    for (const auto& key : keys.elements) {
        raw.keys.push_back(key.text);
    }
    // SORT_RO's patterns read further keys.
    raw.reads_any_key = (raw.keys.empty() && !touches_no_data) || name == "sort_ro";
    raw.repeatable =
        !raw.keys.empty() && !has(tips, "nondeterministic_output") && !varies_by_itself(name);
    return raw;
}

}  // namespace jtx::detail::redis
