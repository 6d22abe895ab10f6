#pragma once

#include <string>
#include <vector>

#include "wire/connection.hpp"

namespace jtx::detail::redis {

/// What a server says of itself to a new connection.
struct Greeting {
    bool is_replica = false;
    /// Differs between servers, and after a restart. Empty for a user who may not ask.
    std::string run_id{};
    /// What it may delete when it is full. Empty for the same user.
    std::string eviction_policy{};
};

/// The commands that log in, if `login` is one.
std::vector<Words> login_commands(const Login& login);
/// Throws ResourceError if `reply`, to one of those, is a refusal.
void check_login(const RedisReply& reply, const std::string& server);

/// Logs in and selects the database. Throws ResourceError for a server that jtx cannot work with.
Greeting log_in(Connection& connection, const Url& url, const TimeLimit& limit);
/// Reads the reply to HELLO, and throws in the same way.
bool says_replica(const RedisReply& hello, const std::string& server);
/// The value that follows `name` in a reply of names and values, or an empty text.
std::string field_of(const RedisReply& reply, std::string_view name);

}  // namespace jtx::detail::redis
