#pragma once

#include <cstddef>
#include <string>
#include <string_view>

#include "support/text.hpp"

namespace jtx::detail {

/// The length of the UTF-8 sequence that `text` starts with, or 0 if it is not valid.
inline std::size_t utf8_length(std::string_view text) noexcept {
    const auto byte = [&](std::size_t index) { return static_cast<unsigned char>(text[index]); };
    const unsigned lead = byte(0);
    if (lead < 0x80) {
        return 1;
    }
    const std::size_t length = lead >= 0xf0 ? 4 : lead >= 0xe0 ? 3 : 2;
    if (lead < 0xc2 || lead > 0xf4 || text.size() < length) {
        return 0;
    }
    // The second byte's range rules out long forms, surrogates and what lies beyond Unicode.
    const unsigned low = lead == 0xe0 ? 0xa0 : lead == 0xf0 ? 0x90 : 0x80;
    const unsigned high = lead == 0xed ? 0x9f : lead == 0xf4 ? 0x8f : 0xbf;
    bool valid = byte(1) >= low && byte(1) <= high;
    for (std::size_t index = 2; index < length; ++index) {
        valid = valid && (byte(index) & 0xc0U) == 0x80;
    }
    return valid ? length : 0;
}

/// `text` between double quotes. A control character or a byte that is not UTF-8 is written as
/// `escape` and two hex digits.
inline std::string enquote(std::string_view text, std::string_view escape) {
    std::string quoted = "\"";
    while (!text.empty()) {
        const auto byte = static_cast<unsigned char>(text.front());
        const auto length = utf8_length(text);
        if (length == 0 || byte < 0x20 || byte == 0x7f) {
            append_hex(quoted.append(escape), byte, 2);
        } else {
            quoted.append(byte == '"' || byte == '\\' ? "\\" : "").append(text.substr(0, length));
        }
        text.remove_prefix(length == 0 ? 1 : length);
    }
    return quoted + "\"";
}

}  // namespace jtx::detail
