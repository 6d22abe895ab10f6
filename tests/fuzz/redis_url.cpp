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

}  // namespace

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer's name
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
    const std::string_view text(reinterpret_cast<const char*>(data), size);

    // Any bytes can be a password, and none of them reaches the address.
    const auto with_password = Url::parse("redis://:" + percent_encode(text) + "@host");
    require(with_password.password.value_or("") == text && with_password.host == "host");

    try {
        const auto url = Url::parse(text);
        require(url.socket.empty() != url.host.empty());
        require(url.socket.empty() || url.socket.starts_with('/'));
        require(url.port > 0 && url.port < 65536 && url.database >= 0);
        require((url.socket + url.host).find('\0') == std::string::npos);
        require(url.describe().find('\n') == std::string::npos);
    } catch (const jtx::UsageError& error) {
        require(error.message().starts_with("the Redis url "));
    }
    return 0;
}
