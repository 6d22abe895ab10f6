#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <initializer_list>
#include <iterator>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <tuple>
#include <type_traits>
#include <utility>
#include <vector>

#include <jtx/sql_struct.hpp>
#include <jtx/sql_values.hpp>

// Statements with typed parameters and rows, the same for every SQL resource.

namespace jtx {

/// An argument for the parameter that a statement calls `:name`. It borrows its value.
template <class T>
struct Named {
    std::string_view name;
    const T& value;
};

/// Use it within the call: `sql.execute("DELETE FROM book WHERE id = :id", jtx::named("id", 7))`.
template <class T>
Named<T> named(std::string_view name, const T& value) {
    return {name, value};
}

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

bool next_row(SqlCursor& cursor, SqlCursor::Receiver receiver);
[[noreturn]] void throw_walked_twice();
[[noreturn]] void throw_no_row();
[[noreturn]] void throw_second_row();
void check_column_count(std::size_t found, std::size_t wanted);
/// Replaces each of the `parameters`, which are parts of `sql`, by `$` and the place of its name.
std::string number_parameters(std::string_view sql, const std::vector<std::string_view>& parameters,
                              std::span<const std::string_view> names);

template <class T>
inline constexpr bool is_named = false;
template <class T>
inline constexpr bool is_named<Named<T>> = true;

template <class T>
concept RowStruct = std::is_class_v<T> && std::is_aggregate_v<T> && !HasSqlType<T>;

/// A row is a tuple of its columns, unless the only type that is named is a plain struct.
template <class... Columns>
struct RowOf {
    using Row = std::tuple<Columns...>;
    using Types = TypeList<Columns...>;
};
template <RowStruct Struct>
struct RowOf<Struct> {
    using Row = Struct;
    using Types = decltype(field_types(std::declval<Struct>()));
};

template <class Row, class... Types>
Row read_row(std::span<const SqlValue> values, TypeList<Types...> /*types*/) {
    check_column_count(values.size(), sizeof...(Types));
    return [&]<std::size_t... Index>(std::index_sequence<Index...>) {
        return Row{from_sql<Types>(values[Index], Index)...};
    }(std::index_sequence_for<Types...>{});
}

}  // namespace detail

/// The rows of a query, fetched one at a time. It can be walked once.
template <class... Columns>
class Rows {
public:
    /// A tuple of the columns, or the plain struct that stands for them all.
    using Row = typename detail::RowOf<Columns...>::Row;

    /// An input iterator. Advancing it throws what an operation on the resource would.
    class Iterator {
    public:
        using value_type = Row;
        using difference_type = std::ptrdiff_t;

        Row& operator*() const {
            rows_->walk_ = Walk::under_way;
            return rows_->row_.value();
        }
        Iterator& operator++() {
            rows_->walk_ = Walk::under_way;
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
        if (walk_ == Walk::at_first_row) {
            walk_ = Walk::not_begun;
            return std::exchange(row_, std::nullopt);
        }
        std::optional<Row> row;
        if (cursor_ && !detail::next_row(*cursor_, {&row, &receive})) {
            cursor_.reset();
        }
        return row;
    }

    /// May be called again, as to test for an empty result, until an iterator has read or passed a
    /// row. After that it throws UsageError.
    Iterator begin() {
        if (walk_ == Walk::under_way) {
            detail::throw_walked_twice();
        }
        row_ = next();
        walk_ = Walk::at_first_row;
        return Iterator(*this);
    }
    std::default_sentinel_t end() const noexcept { return {}; }

private:
    enum class Walk { not_begun, at_first_row, under_way };

    static void receive(void* target, std::span<const SqlValue> values) {
        static_cast<std::optional<Row>*>(target)->emplace(
            detail::read_row<Row>(values, typename detail::RowOf<Columns...>::Types()));
    }

    std::unique_ptr<SqlCursor> cursor_;
    std::optional<Row> row_;
    Walk walk_ = Walk::not_begun;
};

/// The operations that the `Access` of every SQL resource has. Each takes one statement, and one
/// argument for each of its parameters: all in order, or all made with `named`.
///
/// Arguments and columns are numbers, text, bytes, enums, time points of the system clock, paths,
/// JSON, or types with a SqlType. An optional of any of these admits NULL.
///
/// `Access` provides `run(sql, parameters)`, which returns the number of changed rows, and
/// `open(sql, parameters)`, which copies the parameters and returns a SqlCursor. For named
/// arguments it also provides `find_parameters(sql)`, and takes parameters of the form `$1`.
template <class Access>
class SqlAccess {
public:
    /// Runs the statement to its end. Returns how many rows it inserted, updated or deleted.
    template <class... Args>
    std::int64_t execute(std::string_view sql, const Args&... args) const {
        return bind([this](auto text, auto values) { return self().run(text, values); }, sql,
                    args...);
    }

    /// Streams the rows: `for (auto [id, name] : sql.query<int, std::string>(...))`. With one plain
    /// struct in place of the column types, each row fills its fields in order.
    template <class... Columns, class... Args>
    [[nodiscard]] Rows<Columns...> query(std::string_view sql, const Args&... args) const {
        return Rows<Columns...>(bind(
            [this](auto text, auto values) { return self().open(text, values); }, sql, args...));
    }

    /// The only row, or nothing if there is none. A second row is a UsageError.
    template <class... Columns, class... Args>
    std::optional<typename Rows<Columns...>::Row> query_row(std::string_view sql,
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
            if constexpr (detail::RowStruct<Value>) {
                return std::move(*row);
            } else {
                return std::get<0>(std::move(*row));
            }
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

    template <class Call, class... Args>
    static auto bind(const Call& call, std::string_view sql, const Args&... args) {
        if constexpr ((detail::is_named<Args> || ...)) {
            static_assert((detail::is_named<Args> && ...), "name all arguments, or none");
            const std::array names{args.name...};
            return bind(call, detail::number_parameters(sql, Access::find_parameters(sql), names),
                        args.value...);
        } else {
            [[maybe_unused]] std::string_view zone;
            if constexpr (requires { Access::utc_suffix; }) {
                zone = Access::utc_suffix;
            }
            // The converted values live until the end of this statement.
            return call(sql, std::span<const SqlValue>(std::initializer_list<SqlValue>{
                                 detail::to_sql(detail::to_stored(args, zone))...}));
        }
    }
};

}  // namespace jtx
