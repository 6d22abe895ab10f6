// A Redis URL is either refused with a UsageError, or names something that can be connected to.

#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <string>
#include <string_view>

#include <jtx/errors.hpp>

#include "../../resources/redis/src/wire/url.hpp"

namespace {

using jtx::detail::redis::Url;

void require(bool holds) {
    if (!holds) {
        std::abort();
    }
}

std::string percent_encode(std::string_view text) {
    constexpr std::string_view digits = "0123456789abcdef";
    std::string encoded;
    for (const char c : text) {
        const auto byte = static_cast<unsigned char>(c);
        encoded += {'%', digits[byte / 16], digits[byte % 16]};
    }
    return encoded;
}

bool is_absolute_or_empty(const std::string& path) {
    return (path.empty() || path.starts_with('/')) && path.find('\0') == std::string::npos;
}

void check(const std::string& text) {
    try {
        const auto url = Url::parse(text);
        require(!url.addresses.empty() && url.database >= 0);
        for (const auto& [socket, host, port] : url.addresses) {
            require(socket.empty() != host.empty() && is_absolute_or_empty(socket));
            require(host.empty() || (port > 0 && port < 65536));
            require(host.find('\0') == std::string::npos);
        }
        if (const auto& tls = url.tls) {
            require(is_absolute_or_empty(tls->ca_file) && is_absolute_or_empty(tls->cert_file) &&
                    is_absolute_or_empty(tls->key_file));
            require(tls->server_name.find('\0') == std::string::npos);
        }
        require(!text.starts_with("rediss") || url.tls.has_value());
        require(url.describe().find('\n') == std::string::npos);
    } catch (const jtx::UsageError& error) {
        require(error.message().starts_with("the Redis url "));
    }
}

}  // namespace

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer's name
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
    const std::string_view text(reinterpret_cast<const char*>(data), size);

    // Any bytes can be a password, and none of them reaches the address.
    const auto with_password = Url::parse("redis://:" + percent_encode(text) + "@host");
    require(with_password.login.password.value_or("") == text &&
            with_password.addresses.at(0).host == "host");
    const auto with_sentinels =
        Url::parse("rediss+sentinel://a,b/main?sentinel_password=" + percent_encode(text));
    require(with_sentinels.sentinel_login.password == text && with_sentinels.addresses.size() == 2);

    // The beginnings spare the fuzzer from having to guess them.
    for (const std::string start :
         {"", "redis://", "rediss://", "redis+sentinel://",
          "rediss://host?ca_file=", "rediss+sentinel://a,b/main?", "rediss://host?server_name="}) {
        check(start + std::string(text));
    }
    return 0;
}
