#include "wire/login.hpp"

#include <charconv>

#include "command/refusal.hpp"

namespace jtx::detail::redis {
namespace {

constexpr int oldest_major_version = 7;

std::string line_of_info(const RedisReply& info, const std::string& name) {
    const auto line = info.text.find("\n" + name + ":");
    if (line == std::string::npos) {
        return {};
    }
    const auto start = line + name.size() + 2;
    return info.text.substr(start, info.text.find('\r', start) - start);
}

}  // namespace

std::string field_of(const RedisReply& reply, std::string_view name) {
    for (std::size_t i = 0; i + 1 < reply.elements.size(); i += 2) {
        if (reply.elements[i].text == name) {
            return reply.elements[i + 1].text;
        }
    }
    return {};
}

bool says_replica(const RedisReply& hello, const std::string& server) {
    if (is_error(hello, "NOAUTH")) {
        throw_refusal(server + " refused the connection", "NOAUTH the url has no password");
    }
    if (is_error(hello) && !is_error(hello, "ERR unknown command")) {
        throw_refusal(server + " refused the connection", hello.text);
    }
    const auto version = field_of(hello, "version");
    int major = 0;
    std::from_chars(version.data(), version.data() + version.size(), major);
    if (major < oldest_major_version) {
        throw ResourceError(server + " is older than version 7.0, which jtx needs");
    }
    const auto mode = field_of(hello, "mode");
    if (mode == "sentinel") {
        throw ResourceError(server + " is a sentinel; write redis+sentinel://host,host/name");
    }
    if (mode != "standalone") {
        throw ResourceError(server + " runs in " + mode +
                            " mode, and jtx works only with a standalone server");
    }
    return field_of(hello, "role") == "replica";
}

std::vector<Words> login_commands(const Login& login) {
    if (!login.user.empty()) {
        return {{"AUTH", login.user, login.password.value_or("")}};
    }
    return login.password ? std::vector<Words>{Words{"AUTH", *login.password}}
                          : std::vector<Words>();
}

void check_login(const RedisReply& reply, const std::string& server) {
    if (is_error(reply)) {
        // A server that does not know AUTH repeats its arguments.
        const bool repeats = is_error(reply, "ERR unknown command");
        throw_refusal(server + " refused the login",
                      repeats ? "ERR unknown command" : std::string_view(reply.text));
    }
}

Greeting log_in(Connection& connection, const Url& url, const TimeLimit& limit) {
    const auto login = login_commands(url.login);
    const auto database = std::to_string(url.database);
    for (const auto& words : login) {
        connection.queue(words);
    }
    connection.queue({"HELLO", "2"}, {});
    connection.queue({"INFO", "server", "memory"}, {});
    if (url.database != 0) {
        connection.queue({"SELECT", database}, {});
    }
    connection.send(limit);

    const auto& server = connection.server();
    if (!login.empty()) {
        check_login(connection.receive(limit), server);
    }
    const bool is_replica = says_replica(connection.receive(limit), server);
    const auto info = connection.receive(limit);
    if (url.database != 0) {
        if (const auto reply = connection.receive(limit); is_error(reply)) {
            throw_refusal(server + " refused to select database " + database, reply.text);
        }
    }
    return {is_replica, line_of_info(info, "run_id"), line_of_info(info, "maxmemory_policy")};
}

}  // namespace jtx::detail::redis
