#pragma once

#include <chrono>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <filesystem>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>
#include <variant>

#include <jtx/blob.hpp>

// The types that can be bound to SQL and read from it. Include <jtx/sql.hpp> for them.

namespace jtx {

/// A parameter or a column. Text and bytes are borrowed.
using SqlValue = std::variant<std::nullptr_t, std::int64_t, double, std::string_view,
                              std::span<const std::byte>>;

/// Specialize this to bind and read a type of your own. It needs three members:
///
///     using Stored = ...;              // any type that jtx can already bind and read
///     static Stored to_sql(const T&);
///     static T from_sql(Stored);
///
/// What the two functions throw becomes the cause of a UsageError.
template <class T>
struct SqlType {};

/// An enum is stored as its number.
template <class Enum>
    requires std::is_enum_v<Enum>
struct SqlType<Enum> {
    using Stored = std::conditional_t<std::is_signed_v<std::underlying_type_t<Enum>>,
                                      std::make_signed_t<Enum>, std::make_unsigned_t<Enum>>;
    static Stored to_sql(Enum value) { return static_cast<Stored>(value); }
    static Enum from_sql(Stored number) { return static_cast<Enum>(number); }
};

/// A path is stored as UTF-8 with forward slashes, on every system.
template <std::same_as<std::filesystem::path> Path>
struct SqlType<Path> {
    using Stored = std::string;
    static Stored to_sql(const Path& path) {
        const auto text = path.generic_u8string();
        return {text.begin(), text.end()};
    }
    static Path from_sql(const Stored& text) { return std::u8string(text.begin(), text.end()); }
};

/// The JSON of nlohmann/json is stored as its text.
template <class Json>
    requires requires {
        typename Json::json_pointer;
        typename Json::parse_error;
    }
struct SqlType<Json> {
    using Stored = std::string;
    static Stored to_sql(const Json& value) { return value.dump(); }
    static Json from_sql(const Stored& text) { return Json::parse(text); }
};

namespace detail {

/// A time in two parts, since nanoseconds alone reach only to the year 2262.
struct SqlTime {
    std::chrono::sys_seconds whole;
    std::chrono::nanoseconds fraction;
};

[[noreturn]] void throw_parameter_too_large();
[[noreturn]] void throw_time_out_of_range();
[[noreturn]] void throw_column_too_large(std::size_t column);
/// These two take the exception that is being handled as the cause.
[[noreturn]] void throw_bad_parameter();
[[noreturn]] void throw_bad_column(std::size_t column);
std::int64_t column_as_integer(const SqlValue& value, std::size_t column);
double column_as_real(const SqlValue& value, std::size_t column);
void check_fits_float(double real, std::size_t column);
std::string column_as_text(const SqlValue& value, std::size_t column);
Blob column_as_blob(const SqlValue& value, std::size_t column);
SqlTime column_as_time(const SqlValue& value, std::size_t column);
std::string time_as_text(SqlTime time, bool date_only, std::string_view zone);

template <class T>
concept HasSqlType = requires { typename SqlType<T>::Stored; };

template <class T>
inline constexpr bool is_optional = false;
template <class T>
inline constexpr bool is_optional<std::optional<T>> = true;

template <class T>
inline constexpr bool is_time = false;
template <class Duration>
inline constexpr bool is_time<std::chrono::sys_time<Duration>> = true;

template <class T>
inline constexpr bool is_converted = HasSqlType<T> || is_time<T>;
template <class T>
inline constexpr bool is_converted<std::optional<T>> = is_converted<T>;

// NOLINTBEGIN(bugprone-branch-clone): it takes the discarded branches for equal ones
template <class T>
SqlValue to_sql(const T& value) {
    if constexpr (std::same_as<T, SqlValue>) {
        return value;
    } else if constexpr (std::same_as<T, std::nullptr_t> || std::same_as<T, std::nullopt_t>) {
        return nullptr;
    } else if constexpr (is_optional<T>) {
        return value ? to_sql(*value) : SqlValue(nullptr);
    } else if constexpr (std::integral<T>) {
        if (!std::in_range<std::int64_t>(+value)) {
            throw_parameter_too_large();
        }
        return static_cast<std::int64_t>(value);
    } else if constexpr (std::floating_point<T>) {
        return static_cast<double>(value);
    } else if constexpr (std::same_as<T, const char*> || std::same_as<T, char*>) {
        return value != nullptr ? SqlValue(std::string_view(value)) : SqlValue(nullptr);
    } else if constexpr (std::convertible_to<const T&, std::string_view>) {
        return std::string_view(value);
    } else if constexpr (std::convertible_to<const T&, std::span<const unsigned char>>) {
        return std::as_bytes(std::span<const unsigned char>(value));
    } else {
        static_assert(std::convertible_to<const T&, std::span<const std::byte>>,
                      "jtx cannot bind this type; specialize jtx::SqlType for it");
        return std::span<const std::byte>(value);
    }
}

template <class T>
T from_sql(const SqlValue& value, std::size_t column) {
    if constexpr (is_optional<T>) {
        if (std::holds_alternative<std::nullptr_t>(value)) {
            return std::nullopt;
        }
        return from_sql<typename T::value_type>(value, column);
    } else if constexpr (HasSqlType<T>) {
        auto stored = from_sql<typename SqlType<T>::Stored>(value, column);
        try {
            return SqlType<T>::from_sql(std::move(stored));
        } catch (const std::exception&) {
            throw_bad_column(column);
        }
    } else if constexpr (is_time<T>) {
        using namespace std::chrono;
        const auto [whole, fraction] = column_as_time(value, column);
        const duration<double> since = whole.time_since_epoch();
        const auto room = duration<double>((T::duration::max)()) - abs(since);
        if (room <= -seconds(1)) {
            throw_column_too_large(column);
        }
        // Programs store the type's limits for "never", and PostgreSQL rounds them outwards.
        if (room < seconds(1)) {
            return since.count() > 0 ? (T::max)() : (T::min)();
        }
        return floor<typename T::duration>(whole) + floor<typename T::duration>(fraction);
    } else if constexpr (std::same_as<T, bool>) {
        return column_as_integer(value, column) != 0;
    } else if constexpr (std::integral<T>) {
        const auto number = column_as_integer(value, column);
        if (!std::in_range<T>(number)) {
            throw_column_too_large(column);
        }
        return static_cast<T>(number);
    } else if constexpr (std::floating_point<T>) {
        const double real = column_as_real(value, column);
        if constexpr (std::same_as<T, float>) {
            check_fits_float(real, column);
        }
        return static_cast<T>(real);
    } else if constexpr (std::same_as<T, std::string>) {
        return column_as_text(value, column);
    } else {
        static_assert(std::same_as<T, Blob>,
                      "jtx cannot read a column as this type; specialize jtx::SqlType for it");
        return column_as_blob(value, column);
    }
}

/// Turns an argument into something that `to_sql` takes. `zone` ends the text of a time.
template <class T>
decltype(auto) to_stored(const T& value, [[maybe_unused]] std::string_view zone) {
    if constexpr (!is_converted<T>) {
        return value;
    } else if constexpr (is_optional<T>) {
        using Stored = std::decay_t<decltype(to_stored(*value, zone))>;
        return value ? std::optional<Stored>(to_stored(*value, zone)) : std::nullopt;
    } else if constexpr (HasSqlType<T>) {
        using Stored = typename SqlType<T>::Stored;
        using Result = std::decay_t<decltype(to_stored(std::declval<Stored>(), zone))>;
        try {
            Stored stored = SqlType<T>::to_sql(value);
            if constexpr (is_converted<Stored>) {
                return Result(to_stored(stored, zone));
            } else {
                return Result(std::move(stored));
            }
        } catch (const std::exception&) {
            throw_bad_parameter();
        }
    } else {
        using namespace std::chrono;
        // The largest and smallest time points would overflow in seconds, or in their own unit.
        if (abs(duration<double>(value.time_since_epoch())) > years(20'000)) {
            throw_time_out_of_range();
        }
        const auto whole = time_point_cast<seconds>(value);
        return time_as_text({whole, floor<nanoseconds>(value - whole)},
                            std::same_as<T, sys_days> && zone.empty(), zone);
    }
}
// NOLINTEND(bugprone-branch-clone)

}  // namespace detail
}  // namespace jtx
