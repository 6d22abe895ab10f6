#include "wire/url.hpp"

#include <algorithm>
#include <charconv>
#include <filesystem>
#include <limits>

#include <sys/un.h>

#include <jtx/errors.hpp>

#include "command/words.hpp"

namespace jtx::detail::redis {
namespace {

constexpr auto npos = std::string_view::npos;

[[noreturn]] void refuse(const std::string& fault) {
    throw UsageError("the Redis url " + fault +
                     "; write redis://[[user]:password@]host[:port][/database] or "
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
        url.user = percent_decode(take_until(login, ':'));
    }
    if (!login.empty()) {
        url.password = percent_decode(login);
    }
}

void parse_host(std::string_view rest, Url& url) {
    auto address = take_until(rest, '/');
    const bool bracketed = address.starts_with('[');
    const auto host_end = address.find(bracketed ? ']' : ':');
    if (bracketed && host_end == npos) {
        refuse("has a [ without its ]");
    }
    url.host = bracketed ? percent_decode(address.substr(1, host_end - 1))
                         : std::string(address.substr(0, host_end));
    if (url.host.empty()) {
        refuse("names no host (an IPv6 address goes in brackets)");
    }
    const auto fits = [](char c) {
        return (c >= 'a' && c <= 'z') || (c >= '0' && c <= '9') ||
               std::string_view("-._:%").find(c) != npos;
    };
    if (!std::ranges::all_of(lower_case(url.host), fits)) {
        refuse("has a character in its host that no host name has");
    }
    address.remove_prefix(host_end == npos ? address.size() : host_end + (bracketed ? 1 : 0));
    if (!address.empty()) {
        url.port = parse_number(address[0] == ':' ? address.substr(1) : "", 1, 65535, "port");
    }
    if (!rest.empty()) {
        url.database = parse_database(rest);
    }
}

void parse_socket(std::string_view rest, Url& url) {
    const auto path = percent_decode(rest);
    if (path.empty() || path.find('\0') != npos) {
        refuse("names no socket");
    }
    // Otherwise a login with a bare slash would pass for a path, and show in messages.
    if (!rest.starts_with('/') && rest.find_first_of(":@") != npos) {
        refuse("has a login that does not end in @/");
    }
    std::error_code error;
    url.socket = std::filesystem::absolute(path, error);
    if (error) {
        refuse("has a relative path, and the working folder is gone");
    }
    if (url.socket.size() >= sizeof(sockaddr_un::sun_path)) {
        refuse("has a socket whose absolute path is longer than " +
               std::to_string(sizeof(sockaddr_un::sun_path) - 1) + " bytes");
    }
}

void parse_query(std::string_view query, Url& url) {
    while (!query.empty()) {
        auto value = take_until(query, '&');
        const auto name = take_until(value, '=');
        if (name == "db") {
            url.database = parse_database(value);
        } else if (name == "user" || name == "username") {
            url.user = percent_decode(value);
        } else if (name == "password") {
            url.password = percent_decode(value);
        } else {
            refuse("has a parameter other than db, user and password");
        }
    }
}

}  // namespace

Url Url::parse(std::string_view text) {
    text = trim(text);
    if (text.empty()) {
        refuse("is empty, and there is no default server");
    }
    const auto scheme = lower_case(take_until(text, ':'));
    if (scheme == "rediss") {
        throw UsageError(
            "the Redis url asks for TLS (rediss://), which jtx does not speak; connect through a "
            "local TLS tunnel or a unix socket");
    }
    const bool local = scheme == "unix" || scheme == "redis+unix";
    if (text.starts_with("//") && (local || scheme == "redis")) {
        text.remove_prefix(2);
    } else if (!local) {
        refuse("does not start with redis:// or unix://");
    }

    Url url;
    auto rest = take_until(text, '?');
    take_login(rest, url);
    if (local) {
        parse_socket(rest, url);
    } else {
        parse_host(rest, url);
    }
    parse_query(text, url);
    return url;
}

std::string Url::describe() const {
    if (!socket.empty()) {
        return "Redis at " + quote(socket);
    }
    return "Redis at " + (host.find(':') == npos ? host : "[" + host + "]") + ":" +
           std::to_string(port);
}

}  // namespace jtx::detail::redis
