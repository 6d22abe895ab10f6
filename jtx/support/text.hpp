#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

// Small helpers for text. Only ASCII letters have a case here, whatever the locale.

namespace jtx::detail {

/// Some editors put it at the start of a UTF-8 file.
inline constexpr std::string_view byte_order_mark = "\xEF\xBB\xBF";

inline constexpr std::string_view hex_digits = "0123456789abcdef";

/// Appends the lowest `width` hex digits of `number`, in lower case.
inline void append_hex(std::string& text, std::uint64_t number, std::size_t width) {
    text.resize(text.size() + width);
    for (auto digit = text.rbegin(); width > 0; --width, number /= 16) {
        *digit++ = hex_digits[number % 16];
    }
}

inline std::string to_hex(std::uint64_t number, std::size_t width) {
    std::string text;
    append_hex(text, number, width);
    return text;
}

/// Reads exactly `width` hex digits in lower case. `width` is at most 16.
inline std::optional<std::uint64_t> from_hex(std::string_view text, std::size_t width) noexcept {
    if (text.size() != width || text.find_first_not_of(hex_digits) != std::string_view::npos) {
        return std::nullopt;
    }
    std::uint64_t number = 0;
    for (const char digit : text) {
        number = 16 * number + hex_digits.find(digit);
    }
    return number;
}

constexpr char lower_case(char c) noexcept {
    return c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
}

inline std::string lower_case(std::string_view text) {
    std::string lower(text);
    for (char& c : lower) {
        c = lower_case(c);
    }
    return lower;
}

constexpr bool equal_ignoring_case(std::string_view left, std::string_view right) noexcept {
    return std::ranges::equal(left, right,
                              [](char a, char b) { return lower_case(a) == lower_case(b); });
}

constexpr bool is_letter_or_digit(char c) noexcept {
    return (lower_case(c) >= 'a' && lower_case(c) <= 'z') || (c >= '0' && c <= '9');
}

}  // namespace jtx::detail
