#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

// Numbers and positions, by Redis's rules.

namespace jtx::detail::redis {

/// Nothing for a text that Redis would not increment, such as "+1", "01" or " 1".
std::optional<std::int64_t> parse_integer(std::string_view text);
/// Nothing if the sum overflows.
std::optional<std::int64_t> add(std::int64_t left, std::int64_t right) noexcept;

/// `text` comes from the server or from format_score.
double parse_score(std::string_view text);
std::string format_score(double score);
std::string format_score(float score);

/// The positions from `begin` up to, and without, `end`.
struct Span {
    std::int64_t begin = 0;
    std::int64_t end = 0;
};

/// What LRANGE's `start` and `stop` select among `size` elements.
Span select(std::int64_t start, std::int64_t stop, std::int64_t size) noexcept;

}  // namespace jtx::detail::redis
