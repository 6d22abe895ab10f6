#include "connection/values.hpp"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <memory>
#include <new>
#include <utility>

#include <jtx/errors.hpp>

#include "support/platform/real_number.hpp"

namespace jtx::detail::postgres {
namespace {

// The numbers of built-in types never change.
constexpr Oid boolean = 16;
constexpr Oid bigint = 20;
constexpr Oid smallint = 21;
constexpr Oid integer = 23;
constexpr Oid plain_text = 25;
constexpr Oid json = 114;
constexpr Oid real = 700;
constexpr Oid double_precision = 701;
constexpr Oid varchar = 1043;
constexpr Oid numeric = 1700;
constexpr Oid uuid = 2950;

constexpr std::size_t max_value_size = (std::size_t{1} << 30) - 1;

[[noreturn]] void refuse(std::size_t index, const std::string& problem) {
    throw UsageError("parameter $" + std::to_string(index + 1) + " " + problem);
}

void check_size(std::size_t index, std::size_t size) {
    if (size > max_value_size) {
        refuse(index, "is larger than the 1 GiB that PostgreSQL takes");
    }
}

template <class Number>
std::string format(Number number) {
    std::array<char, 32> text{};
    return {text.data(), std::to_chars(text.data(), text.data() + text.size(), number).ptr};
}

SqlValue as_integer(const std::string& text) {
    std::int64_t number = 0;
    if (std::from_chars(text.data(), text.data() + text.size(), number).ec != std::errc{}) {
        return text;
    }
    return number;
}

SqlValue as_real(const std::string& text) {
    if (const auto number = parse_real(text)) {
        return *number;
    }
    return text;
}

void unescape(std::string& text) {
    std::size_t size = 0;
    const std::unique_ptr<unsigned char, decltype(&PQfreemem)> bytes(
        PQunescapeBytea(reinterpret_cast<const unsigned char*>(text.c_str()), &size), &PQfreemem);
    if (!bytes) {
        throw std::bad_alloc();
    }
    text.assign(reinterpret_cast<const char*>(bytes.get()), size);
}

/// Whether `type` takes the argument exactly as it is.
bool holds_exactly(Oid type, const SqlValue& argument) {
    if (type == plain_text || type == varchar || type == json) {
        return true;
    }
    if (const auto* whole = std::get_if<std::int64_t>(&argument)) {
        return type == bigint || type == numeric ||
               (type == integer && std::in_range<std::int32_t>(*whole)) ||
               (type == smallint && std::in_range<std::int16_t>(*whole)) ||
               (type == boolean && (*whole == 0 || *whole == 1));
    }
    if (const auto* text = std::get_if<std::string_view>(&argument)) {
        return type == uuid && text->size() == 36 &&
               text->find_first_not_of("0123456789abcdef-") == std::string_view::npos;
    }
    return !std::holds_alternative<double>(argument) || type == double_precision || type == numeric;
}

}  // namespace

Parameters::Parameters(std::span<const SqlValue> arguments, std::span<const Oid> types)
    : safe_types_(types.size()),
      texts_(types.size()),
      values_(types.size()),
      lengths_(types.size()),
      formats_(types.size()) {
    if (arguments.size() != types.size()) {
        throw UsageError("the statement has " + std::to_string(types.size()) +
                         " parameters ($1, $2, ...), but got " + std::to_string(arguments.size()) +
                         " arguments");
    }
    for (std::size_t index = 0; index < types.size(); ++index) {
        const auto& argument = arguments[index];
        safe_types_[index] = holds_exactly(types[index], argument) ? types[index] : 0;
        if (const auto* whole = std::get_if<std::int64_t>(&argument)) {
            set_text(index, format(*whole));
        } else if (const auto* fraction = std::get_if<double>(&argument)) {
            // A whole number gets no exponent, which an integer column would refuse.
            const bool is_whole = std::abs(*fraction) >= 1 && std::abs(*fraction) < 1e15 &&
                                  std::trunc(*fraction) == *fraction;
            set_text(index, is_whole ? format(std::llround(*fraction)) : format(*fraction));
        } else if (const auto* text = std::get_if<std::string_view>(&argument)) {
            if (types[index] == bytea) {
                set_bytes(index, std::as_bytes(std::span(*text)));
            } else {
                set_text(index, *text);
            }
        } else if (const auto* bytes = std::get_if<std::span<const std::byte>>(&argument)) {
            if (types[index] != bytea) {
                refuse(index,
                       "is bytes, but the statement expects another type there; cast it "
                       "with ::bytea");
            }
            set_bytes(index, *bytes);
        }
    }
}

bool Parameters::all_types_are_safe() const {
    return std::ranges::count(safe_types_, Oid{0}) == 0;
}

void Parameters::set_text(std::size_t index, std::string_view text) {
    check_size(index, text.size());
    if (text.find('\0') != std::string_view::npos) {
        refuse(index, "holds a NUL byte, which PostgreSQL's text cannot; store it as bytea");
    }
    texts_[index] = text;
    values_[index] = texts_[index].c_str();
}

void Parameters::set_bytes(std::size_t index, std::span<const std::byte> bytes) {
    check_size(index, bytes.size());
    // A null pointer would mean NULL.
    values_[index] = bytes.empty() ? "" : reinterpret_cast<const char*>(bytes.data());
    lengths_[index] = static_cast<int>(bytes.size());
    formats_[index] = 1;
}

SqlValue decode(std::optional<std::string>& column, Oid type) {
    if (!column) {
        return nullptr;
    }
    switch (type) {
        case boolean:
            return std::int64_t{*column == "t"};
        case smallint:
        case integer:
        case bigint:
            return as_integer(*column);
        case real:
        case double_precision:
            return as_real(*column);
        case bytea:
            unescape(*column);
            return std::as_bytes(std::span(*column));
        default:
            return *column;
    }
}

}  // namespace jtx::detail::postgres
