#include "workspace/numbers.hpp"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <limits>

#include <jtx/errors.hpp>

#include "support/platform/real_number.hpp"

namespace jtx::detail::redis {
namespace {

// An ordinary number gets no exponent, so that a whole one can serve as a counter.
template <class Number>
std::string format_shortest(Number number) {
    const double size = std::abs(number);
    const auto form = size == 0 || (size >= 1e-4 && size < 1e17) ? std::chars_format::fixed
                                                                 : std::chars_format::scientific;
    std::array<char, 32> text{};
    return {text.data(), std::to_chars(text.data(), text.data() + text.size(), number, form).ptr};
}

}  // namespace

std::optional<std::int64_t> parse_integer(std::string_view text) {
    std::int64_t number = 0;
    std::from_chars(text.data(), text.data() + text.size(), number);
    return std::to_string(number) == text ? std::optional(number) : std::nullopt;
}

std::optional<std::int64_t> add(std::int64_t left, std::int64_t right) noexcept {
    using Limits = std::numeric_limits<std::int64_t>;
    if (right > 0 ? left > Limits::max() - right : left < Limits::min() - right) {
        return std::nullopt;
    }
    return left + right;
}

double parse_score(std::string_view text) {
    const auto score = parse_real(text);
    if (!score) {
        throw ResourceError("Redis gave " + quote(text) + " as a score");
    }
    return *score;
}

std::string format_score(double score) {
    return format_shortest(score);
}

std::string format_score(float score) {
    return format_shortest(score);
}

Span select(std::int64_t start, std::int64_t stop, std::int64_t size) noexcept {
    const auto begin = std::max<std::int64_t>(start < 0 ? start + size : start, 0);
    const auto end = std::min(stop < 0 ? stop + size : stop, size - 1) + 1;
    return begin < end ? Span{begin, end} : Span{};
}

}  // namespace jtx::detail::redis
