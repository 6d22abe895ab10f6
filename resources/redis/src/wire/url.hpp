#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace jtx::detail::redis {

/// Where one server listens.
struct Address {
    /// The absolute path of a unix socket, or empty for TCP.
    std::string socket{};
    std::string host{};
    int port = 0;

    bool operator==(const Address&) const = default;
};

/// The quoted path, or the host and the port.
std::string to_string(const Address& address);

struct Login {
    /// Empty for the default user.
    std::string user;
    std::optional<std::string> password;
};

/// The files are named by absolute paths in UTF-8, and are empty where the url names none.
struct TlsOptions {
    std::string ca_file;
    std::string cert_file;
    std::string key_file;
    /// The name that the certificate must have, if that is not the host's.
    std::string server_name;
    bool verify = true;
};

/// How to find a server, and how to log in.
struct Url {
    /// At least one. With `primary_name`, these are the sentinels.
    std::vector<Address> addresses;
    /// The name by which the sentinels know the server, or empty if there are none.
    std::string primary_name;
    int database = 0;
    Login login;
    Login sentinel_login;
    std::optional<TlsOptions> tls;

    /// Throws UsageError. No message repeats any of `text`: a mistyped URL can have its password
    /// anywhere.
    static Url parse(std::string_view text);

    /// "Redis at" and the addresses, without the login.
    [[nodiscard]] std::string describe() const;
};

}  // namespace jtx::detail::redis
