#pragma once

#include <cerrno>
#include <string>
#include <string_view>

#include <jtx/errors.hpp>
#include <jtx/redis_values.hpp>

namespace jtx::detail::redis {

inline bool is_error(const RedisReply& reply, std::string_view start = {}) {
    return reply.kind == RedisReply::Kind::error && reply.text.starts_with(start);
}

/// Whether an error's first word says that the server is a replica, and has run nothing.
inline bool is_code_of_replica(std::string_view code) noexcept {
    return code == "READONLY" || code == "MASTERDOWN";
}

inline bool is_lost_connection(const ResourceError& error) noexcept {
    return error.code() == ECONNRESET || error.code() == EPIPE;
}

/// Throws the server's `error`, such as "OOM command not allowed", with its first word as the code.
[[noreturn]] inline void throw_refusal(const std::string& what, std::string_view error) {
    throw ResourceError(what + ": " + std::string(error), error.substr(0, error.find(' ')));
}

[[noreturn]] inline void refuse_write(std::string_view command, std::string_view key,
                                      std::string_view error) {
    throw_refusal("Redis refuses " + std::string(command) + " on " + quote(key), error);
}

}  // namespace jtx::detail::redis
