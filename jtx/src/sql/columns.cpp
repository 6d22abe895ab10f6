#include <array>
#include <charconv>
#include <cmath>

#include <jtx/sql.hpp>

#include "base/error_details.hpp"
#include "sql/time_text.hpp"
#include "support/platform/real_number.hpp"

namespace jtx::detail {
namespace {

// Outside a transaction, a statement that writes has committed before its result is read.
[[noreturn]] void throw_misread(const std::string& message, std::exception_ptr cause = nullptr) {
    const UsageError error(message, std::move(cause));
    ErrorDetails::close_with(error, Effect::statement_ran, "correct the call");
    throw UsageError(error);
}

[[noreturn]] void throw_wrong_type(const SqlValue& value, std::size_t column,
                                   std::string_view wanted) {
    constexpr std::array kinds{"NULL", "an integer", "a real number", "text", "bytes"};
    throw_misread("column " + std::to_string(column + 1) + " holds " + kinds.at(value.index()) +
                  ", which cannot be read as " + std::string(wanted) +
                  (value.index() == 0 ? "; read it as a std::optional" : ""));
}

// Text counts as a number only if all of it is one: PostgreSQL's `numeric` arrives as text.
std::optional<std::int64_t> integer_in(const SqlValue& value) {
    if (const auto* text = std::get_if<std::string_view>(&value)) {
        std::int64_t number = 0;
        const auto* end = text->data() + text->size();
        const auto result = std::from_chars(text->data(), end, number);
        if (result.ec == std::errc() && result.ptr == end) {
            return number;
        }
    }
    return std::nullopt;
}

}  // namespace

bool next_row(SqlCursor& cursor, SqlCursor::Receiver receiver) {
    try {
        return cursor.next(receiver);
    } catch (const Error& error) {
        if (ErrorDetails::is_outside_transaction(error)) {
            ErrorDetails::withdraw_no_effect(error);
        }
        throw;
    }
}

void throw_column_too_large(std::size_t column) {
    throw_misread("column " + std::to_string(column + 1) +
                  " does not fit in the type that it is read as");
}

void throw_bad_column(std::size_t column) {
    const auto cause = std::current_exception();
    throw_misread("column " + std::to_string(column + 1) + " cannot be read: " + message_of(cause),
                  cause);
}

void throw_walked_twice() {
    throw_misread(
        "the rows of a query can be walked only once; run it again, or keep them in a container");
}

void throw_no_row() {
    throw_misread("the query gave no row; ask for a std::optional where there may be none");
}

void throw_second_row() {
    throw_misread("the query gave more than one row; use query() or LIMIT 1");
}

void check_column_count(std::size_t found, std::size_t wanted) {
    if (found != wanted) {
        throw_misread("the query gives " + std::to_string(found) + " columns, but " +
                      std::to_string(wanted) + " types or fields were named");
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
    if (const auto number = integer_in(value)) {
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
    const auto* text = std::get_if<std::string_view>(&value);
    if (const auto number = text != nullptr ? parse_real(*text) : std::nullopt) {
        return *number;
    }
    throw_wrong_type(value, column, "a real number");
}

void check_fits_float(double real, std::size_t column) {
    // Rounding takes anything below this to the largest float.
    constexpr double too_large = 0x1.ffffffp127;
    if (std::isfinite(real) && std::abs(real) >= too_large) {
        throw_column_too_large(column);
    }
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
        return {digits.data(),
                std::to_chars(digits.data(), digits.data() + digits.size(), *real).ptr};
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

SqlTime column_as_time(const SqlValue& value, std::size_t column) {
    if (const auto* text = std::get_if<std::string_view>(&value)) {
        if (const auto time = parse_time(*text)) {
            return *time;
        }
        throw_misread("column " + std::to_string(column + 1) + " holds " + quote(*text) +
                      ", which is no time of the form 2026-01-31 23:59:59");
    }
    if (const auto* seconds = std::get_if<std::int64_t>(&value)) {
        return {std::chrono::sys_seconds(std::chrono::seconds(*seconds)), {}};
    }
    throw_wrong_type(value, column, "a time");
}

}  // namespace jtx::detail
