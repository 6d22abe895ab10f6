#pragma once

#include <concepts>
#include <cstddef>
#include <cstdint>
#include <iterator>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <tuple>
#include <type_traits>
#include <utility>
#include <variant>
#include <vector>

// Typed parameters and rows, the same for every SQL resource.

namespace jtx {

/// The bytes of a BLOB or bytea.
using Blob = std::vector<std::byte>;

/// A parameter or a column. Text and bytes are borrowed.
using SqlValue = std::variant<std::nullptr_t, std::int64_t, double, std::string_view,
                              std::span<const std::byte>>;

/// A running query, as a SQL resource implements it. It may outlive its transaction.
class SqlCursor {
public:
    SqlCursor() = default;
    SqlCursor(const SqlCursor&) = delete;
    SqlCursor& operator=(const SqlCursor&) = delete;
    virtual ~SqlCursor() = default;

    /// Receives one row, whose values last for the call.
    struct Receiver {
        void* target;
        void (*receive)(void* target, std::span<const SqlValue> row);
    };
    /// Passes the next row to `receiver`, or returns false if there is none.
    virtual bool next(Receiver receiver) = 0;
};

namespace detail {

[[noreturn]] void throw_out_of_range(std::string_view what);
[[noreturn]] void throw_no_row();
[[noreturn]] void throw_second_row();
void check_column_count(std::size_t found, std::size_t wanted);
std::int64_t column_as_integer(const SqlValue& value, std::size_t column);
double column_as_real(const SqlValue& value, std::size_t column);
std::string column_as_text(const SqlValue& value, std::size_t column);
Blob column_as_blob(const SqlValue& value, std::size_t column);

template <class T>
inline constexpr bool is_optional = false;
template <class T>
inline constexpr bool is_optional<std::optional<T>> = true;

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
            throw_out_of_range("a parameter does not fit in a signed 64-bit integer");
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
                      "a parameter is a number, text, bytes, nullptr, or an optional of these");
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
    } else if constexpr (std::same_as<T, bool>) {
        return column_as_integer(value, column) != 0;
    } else if constexpr (std::integral<T>) {
        const auto number = column_as_integer(value, column);
        if (!std::in_range<T>(number)) {
            throw_out_of_range("a column does not fit in the integer type that it is read as");
        }
        return static_cast<T>(number);
    } else if constexpr (std::floating_point<T>) {
        return static_cast<T>(column_as_real(value, column));
    } else if constexpr (std::same_as<T, std::string>) {
        return column_as_text(value, column);
    } else {
        static_assert(std::same_as<T, Blob>,
                      "a column is read as a number, std::string, jtx::Blob, or an optional");
        return column_as_blob(value, column);
    }
}
// NOLINTEND(bugprone-branch-clone)

}  // namespace detail

/// The rows of a query, fetched one at a time as tuples. It can be walked once.
template <class... Columns>
class Rows {
public:
    using Row = std::tuple<Columns...>;

    /// An input iterator. Advancing it throws what an operation on the resource would.
    class Iterator {
    public:
        using value_type = Row;
        using difference_type = std::ptrdiff_t;

        Row& operator*() const { return rows_->row_.value(); }
        Iterator& operator++() {
            rows_->row_ = rows_->next();
            return *this;
        }
        void operator++(int) { ++*this; }
        bool operator==(std::default_sentinel_t /*end*/) const { return !rows_->row_; }

    private:
        friend class Rows;
        explicit Iterator(Rows& rows) : rows_(&rows) {}
        Rows* rows_;
    };

    explicit Rows(std::unique_ptr<SqlCursor> cursor) : cursor_(std::move(cursor)) {}

    /// The next row, or nothing after the last.
    std::optional<Row> next() {
        std::optional<Row> row;
        if (cursor_ && !cursor_->next({&row, &receive})) {
            cursor_.reset();
        }
        return row;
    }

    Iterator begin() { return ++Iterator(*this); }
    std::default_sentinel_t end() const noexcept { return {}; }

private:
    static void receive(void* target, std::span<const SqlValue> values) {
        detail::check_column_count(values.size(), sizeof...(Columns));
        [&]<std::size_t... Index>(std::index_sequence<Index...>) {
            static_cast<std::optional<Row>*>(target)->emplace(
                detail::from_sql<Columns>(values[Index], Index)...);
        }(std::index_sequence_for<Columns...>{});
    }

    std::unique_ptr<SqlCursor> cursor_;
    std::optional<Row> row_;
};

/// The operations that the `Access` of every SQL resource has. Each takes one statement, and one
/// argument for each of its parameters: a number, text, bytes, nullptr, or an optional of these.
/// Columns are read as numbers, std::string, Blob, or optionals of these, which admit NULL.
///
/// `Access` provides `run(sql, parameters)`, which returns the number of changed rows, and
/// `open(sql, parameters)`, which copies the parameters and returns a SqlCursor.
template <class Access>
class SqlAccess {
public:
    /// Runs the statement to its end. Returns how many rows it inserted, updated or deleted.
    template <class... Args>
    std::int64_t execute(std::string_view sql, const Args&... args) const {
        const std::initializer_list<SqlValue> parameters{detail::to_sql(args)...};
        return self().run(sql, std::span(parameters));
    }

    /// Streams the rows: `for (auto [id, name] : sql.query<int, std::string>(...))`.
    template <class... Columns, class... Args>
    [[nodiscard]] Rows<Columns...> query(std::string_view sql, const Args&... args) const {
        const std::initializer_list<SqlValue> parameters{detail::to_sql(args)...};
        return Rows<Columns...>(self().open(sql, std::span(parameters)));
    }

    /// The only row, or nothing if there is none. A second row is a UsageError.
    template <class... Columns, class... Args>
    std::optional<std::tuple<Columns...>> query_row(std::string_view sql,
                                                    const Args&... args) const {
        auto rows = query<Columns...>(sql, args...);
        auto row = rows.next();
        if (row && rows.next()) {
            detail::throw_second_row();
        }
        return row;
    }

    /// The only column of the only row. No row is a UsageError, unless `Value` is an optional.
    template <class Value, class... Args>
    Value query_value(std::string_view sql, const Args&... args) const {
        if (auto row = query_row<Value>(sql, args...)) {
            return std::get<0>(std::move(*row));
        }
        if constexpr (detail::is_optional<Value>) {
            return std::nullopt;
        } else {
            detail::throw_no_row();
        }
    }

private:
    friend Access;
    SqlAccess() = default;
    const Access& self() const noexcept { return static_cast<const Access&>(*this); }
};

}  // namespace jtx
