#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace jtx::detail::redis {

/// Where a server is, and how to log in.
struct Url {
    /// The absolute path of a unix socket, or empty for TCP.
    std::string socket;
    std::string host;
    int port = 6379;
    int database = 0;
    /// Empty for the default user.
    std::string user;
    std::optional<std::string> password;

    /// Throws UsageError. No message repeats any of `text`: a mistyped URL can have its password
    /// anywhere.
    static Url parse(std::string_view text);

    /// "Redis at" and the address, without the login.
    [[nodiscard]] std::string describe() const;
};

}  // namespace jtx::detail::redis
