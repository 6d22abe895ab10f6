#include "connection/session.hpp"

#include <cerrno>
#include <charconv>
#include <thread>

#include "connection/server.hpp"
#include "workspace/write.hpp"

namespace jtx::detail::redis {
namespace {

constexpr int oldest_major_version = 7;

bool is_error(const RedisReply& reply, std::string_view code = {}) {
    return reply.kind == RedisReply::Kind::error && reply.text.starts_with(code);
}

/// The value that follows `name` in the reply to HELLO.
std::string hello_field(const RedisReply& hello, std::string_view name) {
    for (std::size_t i = 0; i + 1 < hello.elements.size(); i += 2) {
        if (hello.elements[i].text == name) {
            return hello.elements[i + 1].text;
        }
    }
    return {};
}

/// The value of the line `name` in the reply to INFO.
std::string_view info_field(std::string_view info, const std::string& name) {
    const auto start = info.find("\n" + name + ":");
    if (start == std::string_view::npos) {
        return {};
    }
    info.remove_prefix(start + name.size() + 2);
    return info.substr(0, info.find('\r'));
}

}  // namespace

const RedisReply& Answer::operator[](std::size_t index) const noexcept {
    static const RedisReply nil;
    return index < values.size() ? values[index] : nil;
}

void Session::connect(Deadline deadline) {
    if (healthy()) {
        return;
    }
    const TimeLimit limit(deadline, server_.options().connect_timeout, "connect_timeout");
    try {
        connection_.emplace(server_.url(), limit);
        log_in(limit);
        inspect(limit);
        load_scripts(limit);
    } catch (...) {
        disconnect();
        throw;
    }
}

void Session::log_in(const TimeLimit& limit) {
    const Url& url = server_.url();
    const bool logs_in = url.password || !url.user.empty();
    if (!url.user.empty()) {
        connection_->queue({"AUTH", url.user, url.password.value_or("")});
    } else if (url.password) {
        connection_->queue({"AUTH", *url.password});
    }
    connection_->queue({"HELLO", "2"});
    connection_->send(limit);

    if (logs_in) {
        if (const auto reply = connection_->receive(limit); is_error(reply)) {
            // A server that does not know AUTH repeats its arguments.
            const bool repeats = reply.text.starts_with("ERR unknown command");
            throw_refusal(url.describe() + " refused the login",
                          repeats ? "ERR unknown command" : std::string_view(reply.text));
        }
    }
    const auto hello = connection_->receive(limit);
    if (is_error(hello, "NOAUTH")) {
        throw_refusal(url.describe() + " refused the connection", "NOAUTH the url has no password");
    }
    if (is_error(hello) && !is_error(hello, "ERR unknown command")) {
        throw_refusal(url.describe() + " refused the connection", hello.text);
    }
    const auto version = hello_field(hello, "version");
    int major = 0;
    std::from_chars(version.data(), version.data() + version.size(), major);
    if (major < oldest_major_version) {
        throw ResourceError(url.describe() + " is older than version 7.0, which jtx needs");
    }
    if (const auto mode = hello_field(hello, "mode"); mode != "standalone") {
        throw ResourceError(url.describe() + " runs in " + mode +
                            " mode, and jtx works only with a standalone server");
    }
}

void Session::inspect(const TimeLimit& limit) {
    const auto expected = server_.identity().current();
    if (const int database = server_.url().database; database != 0) {
        connection_->queue({"SELECT", std::to_string(database)});
        connection_->send(limit);
        receive(limit, "to select database " + std::to_string(database));
    }
    RedisReply state;
    // A server that has just restarted listens before it has loaded its data.
    for (const auto pause = std::chrono::milliseconds(10);; std::this_thread::sleep_for(pause)) {
        connection_->queue({"INFO", "memory"});
        connection_->queue({"HMGET", server_.state_key(), "format", "identity"});
        connection_->send(limit);
        // A user who may not ask for INFO goes without the warning.
        server_.note_eviction(info_field(connection_->receive(limit).text, "maxmemory_policy"));
        state = connection_->receive(limit);
        if (!is_error(state, "LOADING") ||
            std::chrono::steady_clock::now() + 2 * pause >= limit.end()) {
            break;
        }
    }
    if (state.elements.size() != 2) {
        throw_refusal(
            server_.url().describe() + " refused to read jtx's key " + quote(server_.state_key()),
            state.text);
    }
    const auto& format = state.elements[0];
    if (format.kind != RedisReply::Kind::nil && format.text != format_version) {
        refuse_format(format.text);
    }
    if (expected.identity && expected.identity != Identity::parse(state.elements[1].text)) {
        server_.identity().forget(expected.epoch);
    }
}

void Session::load_scripts(const TimeLimit& limit) {
    for (std::size_t i = 0; i < script_count; ++i) {
        connection_->queue({"SCRIPT", "LOAD", source_of(static_cast<Script>(i))});
    }
    connection_->send(limit);
    for (auto& digest : digests_) {
        digest = receive(limit, "to load jtx's scripts").text;
    }
}

RedisReply Session::receive(const TimeLimit& limit, const std::string& request) {
    auto reply = connection_->receive(limit);
    if (is_error(reply)) {
        throw_refusal(server_.url().describe() + " refused " + request, reply.text);
    }
    return reply;
}

Answer Session::run(Script script, std::span<const std::string_view> arguments, Deadline deadline) {
    const TimeLimit limit(deadline, server_.options().command_timeout, "command_timeout");
    const auto& digest = digests_.at(static_cast<std::size_t>(script));
    auto reply = evaluate("EVALSHA", digest, script, arguments, limit);
    if (is_error(reply, "NOSCRIPT")) {
        reply = evaluate("EVAL", source_of(script), script, arguments, limit);
    }
    if (is_error(reply)) {
        // After a failover the address may lead to the new primary.
        if (is_error(reply, "READONLY")) {
            disconnect();
        }
        throw_refusal(server_.url().describe() + " refused", reply.text);
    }
    if (reply.elements.empty()) {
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

bool Session::is_replica(Deadline deadline) {
    const TimeLimit limit(deadline, server_.options().command_timeout, "command_timeout");
    try {
        connection_.value().queue({"HELLO", "2"});
        connection_->send(limit);
        return hello_field(receive(limit, "to tell its role"), "role") == "replica";
    } catch (...) {
        disconnect();
        throw;
    }
}

RedisReply Session::evaluate(std::string_view command, std::string_view text, Script script,
                             std::span<const std::string_view> arguments, const TimeLimit& limit) {
    unanswered_ = false;
    auto& connection = connection_.value();
    try {
        if (script == Script::finish) {
            connection.queue({command, text, "2", server_.state_key(), server_.endings_key()},
                             arguments);
        } else {
            connection.queue({command, text, "1", server_.state_key()}, arguments);
        }
        connection.send(limit);
        unanswered_ = true;
        auto reply = connection.receive(limit);
        unanswered_ = false;
        return reply;
    } catch (const std::bad_alloc&) {
        disconnect();
        throw ResourceError("out of memory while talking to " + server_.url().describe(), ENOMEM);
    } catch (...) {
        // A late reply must never pass for that of the next command.
        disconnect();
        throw;
    }
}

void Session::refuse_format(std::string_view version) const {
    throw ResourceError("jtx's key " + quote(server_.state_key()) + " in " +
                        server_.url().describe() + " has format " + quote(version) +
                        ", which is newer than this version of jtx reads; it is left untouched");
}

}  // namespace jtx::detail::redis
