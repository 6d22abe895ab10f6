#include <array>
#include <charconv>
#include <cmath>

#include <jtx/errors.hpp>
#include <jtx/sql.hpp>

namespace jtx::detail {
namespace {

[[noreturn]] void throw_wrong_type(const SqlValue& value, std::size_t column,
                                   std::string_view wanted) {
    constexpr std::array kinds{"NULL", "an integer", "a real number", "text", "bytes"};
    throw UsageError("column " + std::to_string(column + 1) + " holds " + kinds.at(value.index()) +
                     ", which cannot be read as " + std::string(wanted) +
                     (value.index() == 0 ? "; read it as a std::optional" : ""));
}

// Text counts as a number only if all of it is one: PostgreSQL's `numeric` arrives as text.
template <class Number>
std::optional<Number> number_in(const SqlValue& value) {
    if (const auto* text = std::get_if<std::string_view>(&value)) {
        Number number{};
        const auto* end = text->data() + text->size();
        const auto result = std::from_chars(text->data(), end, number);
        if (result.ec == std::errc() && result.ptr == end) {
            return number;
        }
    }
    return std::nullopt;
}

}  // namespace

void throw_out_of_range(std::string_view what) {
    throw UsageError(std::string(what));
}

void throw_no_row() {
    throw UsageError("the query gave no row; ask for a std::optional where there may be none");
}

void throw_second_row() {
    throw UsageError("the query gave more than one row; use query() or LIMIT 1");
}

void check_column_count(std::size_t found, std::size_t wanted) {
    if (found != wanted) {
        throw UsageError("the query gives " + std::to_string(found) + " columns, but " +
                         std::to_string(wanted) + " types were named");
    }
}

std::int64_t column_as_integer(const SqlValue& value, std::size_t column) {
    if (const auto* integer = std::get_if<std::int64_t>(&value)) {
        return *integer;
    }
    if (const auto* real = std::get_if<double>(&value);
        real != nullptr && std::trunc(*real) == *real && std::abs(*real) < 0x1p63) {
        return static_cast<std::int64_t>(*real);
    }
    if (const auto number = number_in<std::int64_t>(value)) {
        return *number;
    }
    throw_wrong_type(value, column, "an integer");
}

double column_as_real(const SqlValue& value, std::size_t column) {
    if (const auto* real = std::get_if<double>(&value)) {
        return *real;
    }
    if (const auto* integer = std::get_if<std::int64_t>(&value)) {
        return static_cast<double>(*integer);
    }
    if (const auto number = number_in<double>(value)) {
        return *number;
    }
    throw_wrong_type(value, column, "a real number");
}

std::string column_as_text(const SqlValue& value, std::size_t column) {
    if (const auto* text = std::get_if<std::string_view>(&value)) {
        return std::string(*text);
    }
    if (const auto* bytes = std::get_if<std::span<const std::byte>>(&value)) {
        return {reinterpret_cast<const char*>(bytes->data()), bytes->size()};
    }
    if (const auto* integer = std::get_if<std::int64_t>(&value)) {
        return std::to_string(*integer);
    }
    if (const auto* real = std::get_if<double>(&value)) {
        std::array<char, 32> digits{};
        return {digits.data(), std::to_chars(digits.begin(), digits.end(), *real).ptr};
    }
    throw_wrong_type(value, column, "text");
}

Blob column_as_blob(const SqlValue& value, std::size_t column) {
    if (const auto* bytes = std::get_if<std::span<const std::byte>>(&value)) {
        return {bytes->begin(), bytes->end()};
    }
    if (const auto* text = std::get_if<std::string_view>(&value)) {
        const auto bytes = std::as_bytes(std::span(*text));
        return {bytes.begin(), bytes.end()};
    }
    throw_wrong_type(value, column, "bytes");
}

}  // namespace jtx::detail
