#include "wire/url.hpp"

#include <algorithm>
#include <charconv>
#include <filesystem>
#include <limits>

#include <jtx/errors.hpp>

#include "platform/socket.hpp"
#include "support/text.hpp"
#include "support/utf8_path.hpp"

namespace jtx::detail::redis {
namespace {

constexpr auto npos = std::string_view::npos;
constexpr int usual_port = 6379;
constexpr int usual_sentinel_port = 26379;

[[noreturn]] void refuse(const std::string& fault) {
    throw UsageError("the Redis url " + fault +
                     "; write redis[s]://[[user]:password@]host[:port][/database] or "
                     "unix:///path[?db=database], with / ? # % in a password as %2F %3F %23 %25");
}

/// Takes what comes before the first `separator` off `text`, or all of it.
std::string_view take_until(std::string_view& text, char separator) {
    const auto end = text.find(separator);
    const auto taken = text.substr(0, end);
    text.remove_prefix(end == npos ? text.size() : end + 1);
    return taken;
}

std::string_view trim(std::string_view text) {
    constexpr std::string_view blanks = " \t\r\n";
    text.remove_prefix(std::min(text.find_first_not_of(blanks), text.size()));
    return text.substr(0, text.find_last_not_of(blanks) + 1);
}

/// A % that two hex digits do not follow stands for itself.
std::string percent_decode(std::string_view text) {
    std::string decoded;
    for (std::size_t i = 0; i < text.size(); ++i) {
        unsigned char byte = 0;
        if (text[i] == '%' && i + 2 < text.size() &&
            std::from_chars(&text[i + 1], &text[i + 2] + 1, byte, 16).ptr == &text[i + 2] + 1) {
            decoded += static_cast<char>(byte);
            i += 2;
        } else {
            decoded += text[i];
        }
    }
    return decoded;
}

int parse_number(std::string_view text, int min, int max, const std::string& what) {
    int number = 0;
    const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
    if (error != std::errc{} || end != text.data() + text.size() || number < min || number > max) {
        refuse("has a " + what + " that is no number from " + std::to_string(min) + " to " +
               std::to_string(max));
    }
    return number;
}

int parse_database(std::string_view text) {
    return parse_number(text, 0, std::numeric_limits<int>::max(), "database");
}

/// Takes the login off `rest`, if it starts with one.
void take_login(std::string_view& rest, Url& url) {
    const auto at = rest.substr(0, rest.find('/')).rfind('@');
    if (at == npos) {
        return;
    }
    auto login = rest.substr(0, at);
    rest.remove_prefix(at + 1);
    // As in redis-cli, a login without a colon is a password.
    if (login.find(':') != npos) {
        url.login.user = percent_decode(take_until(login, ':'));
    }
    if (!login.empty()) {
        url.login.password = percent_decode(login);
    }
}

std::string checked_host(std::string host) {
    if (host.empty()) {
        refuse("names no host (an IPv6 address goes in brackets)");
    }
    const auto fits = [](char c) {
        return is_letter_or_digit(c) || std::string_view("-._:%").find(c) != npos;
    };
    if (!std::ranges::all_of(host, fits)) {
        refuse("has a character in its host that no host name has");
    }
    return host;
}

Address parse_host(std::string_view text, int default_port) {
    const bool bracketed = text.starts_with('[');
    const auto host_end = text.find(bracketed ? ']' : ':');
    if (bracketed && host_end == npos) {
        refuse("has a [ without its ]");
    }
    Address address{.host = checked_host(bracketed ? percent_decode(text.substr(1, host_end - 1))
                                                   : std::string(text.substr(0, host_end))),
                    .port = default_port};
    text.remove_prefix(host_end == npos ? text.size() : host_end + (bracketed ? 1 : 0));
    if (!text.empty()) {
        address.port = parse_number(text[0] == ':' ? text.substr(1) : "", 1, 65535, "port");
    }
    return address;
}

void parse_hosts(std::string_view rest, bool sentinels, Url& url) {
    auto hosts = take_until(rest, '/');
    for (auto count = std::ranges::count(hosts, ',') + 1; count > 0; --count) {
        url.addresses.push_back(
            parse_host(take_until(hosts, ','), sentinels ? usual_sentinel_port : usual_port));
    }
    if (sentinels) {
        url.primary_name = percent_decode(take_until(rest, '/'));
        // An @ here is the end of a login that has a bare slash.
        if (url.primary_name.empty() || url.primary_name.find_first_of(" @") != npos) {
            refuse("lacks the primary's name, as in redis+sentinel://host,host/name");
        }
    }
    if (!rest.empty()) {
        url.database = parse_database(rest);
    }
}

/// The path is fixed now, since the working folder may change before it is used.
std::string parse_path(std::string_view text, const std::string& what) {
    const auto path = percent_decode(text);
    if (path.empty() || path.find('\0') != npos) {
        refuse("names no " + what);
    }
    std::error_code error;
    const auto absolute = std::filesystem::absolute(path_from_utf8(path), error);
    if (error) {
        refuse("has a relative path, and the working folder is gone");
    }
    return to_utf8(absolute);
}

Address parse_socket(std::string_view rest) {
    // Otherwise a login with a bare slash would pass for a path, and show in messages.
    if (!rest.starts_with('/') && rest.find_first_of(":@") != npos) {
        refuse("has a login that does not end in @/");
    }
    Address address{.socket = parse_path(rest, "socket")};
    if (address.socket.size() > longest_socket_path()) {
        refuse("has a socket whose absolute path is longer than " +
               std::to_string(longest_socket_path()) + " bytes");
    }
    return address;
}

void parse_parameter(std::string_view name, std::string_view value, Url& url) {
    const auto tls = [&]() -> TlsOptions& {
        if (!url.tls) {
            refuse("has the parameter " + std::string(name) + ", but does not start with rediss");
        }
        return *url.tls;
    };
    const bool has_sentinels = !url.primary_name.empty();
    if (name == "db") {
        url.database = parse_database(value);
    } else if (name == "user" || name == "username") {
        url.login.user = percent_decode(value);
    } else if (name == "password") {
        url.login.password = percent_decode(value);
    } else if (name == "sentinel_user" && has_sentinels) {
        url.sentinel_login.user = percent_decode(value);
    } else if (name == "sentinel_password" && has_sentinels) {
        url.sentinel_login.password = percent_decode(value);
    } else if (name == "ca_file") {
        tls().ca_file = parse_path(value, "ca_file");
    } else if (name == "cert_file") {
        tls().cert_file = parse_path(value, "cert_file");
    } else if (name == "key_file") {
        tls().key_file = parse_path(value, "key_file");
    } else if (name == "server_name") {
        tls().server_name = checked_host(std::string(value));
    } else if (name == "verify") {
        if (value != "full" && value != "none") {
            refuse("has a verify other than full and none");
        }
        tls().verify = value == "full";
    } else {
        refuse(std::string("has a parameter other than db, user, password") +
               (has_sentinels ? ", sentinel_user, sentinel_password" : "") +
               (url.tls ? ", ca_file, cert_file, key_file, server_name, verify" : ""));
    }
}

}  // namespace

std::string to_string(const Address& address) {
    if (!address.socket.empty()) {
        return quote(address.socket);
    }
    const auto& host = address.host;
    return (host.find(':') == npos ? host : "[" + host + "]") + ":" + std::to_string(address.port);
}

Url Url::parse(std::string_view text) {
    text = trim(text);
    if (text.empty()) {
        refuse("is empty, and there is no default server");
    }
    const auto scheme = lower_case(take_until(text, ':'));
    const bool local = scheme == "unix" || scheme == "redis+unix";
    const bool sentinels = scheme == "redis+sentinel" || scheme == "rediss+sentinel";
    if (text.starts_with("//") && (local || sentinels || scheme == "redis" || scheme == "rediss")) {
        text.remove_prefix(2);
    } else if (scheme.starts_with("redis") && scheme.ends_with("cluster")) {
        refuse("names a cluster, and jtx does not work with Redis Cluster");
    } else if (!local) {
        refuse("does not start with redis://, rediss://, redis+sentinel:// or unix://");
    }

    Url url;
    if (scheme.starts_with("rediss")) {
        url.tls.emplace();
    }
    auto rest = take_until(text, '?');
    take_login(rest, url);
    if (local) {
        url.addresses = {parse_socket(rest)};
    } else {
        parse_hosts(rest, sentinels, url);
    }
    while (!text.empty()) {
        auto value = take_until(text, '&');
        const auto name = take_until(value, '=');
        parse_parameter(name, value, url);
    }
    if (url.tls && url.tls->cert_file.empty() && !url.tls->key_file.empty()) {
        refuse("has a key_file, but no cert_file");
    }
    return url;
}

std::string Url::describe() const {
    auto text = primary_name.empty() ? "Redis at "
                                     : "Redis " + quote(primary_name) + " of the sentinels at ";
    for (const auto& address : addresses) {
        text += (&address == addresses.data() ? "" : ", ") + to_string(address);
    }
    return text;
}

}  // namespace jtx::detail::redis
