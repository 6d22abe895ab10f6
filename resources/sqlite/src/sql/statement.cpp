#include "statement.hpp"

#include <algorithm>
#include <charconv>
#include <new>
#include <numeric>
#include <optional>
#include <utility>

#include <sqlite3.h>

#include <jtx/errors.hpp>

namespace jtx::detail::sqlite {
namespace {

// A null pointer would bind NULL, and an empty view may have one.
struct Binder {
    sqlite3_stmt* statement;
    int index;
    sqlite3_destructor_type lifetime;

    int operator()(std::nullptr_t) const { return sqlite3_bind_null(statement, index); }
    int operator()(std::int64_t value) const { return sqlite3_bind_int64(statement, index, value); }
    int operator()(double value) const { return sqlite3_bind_double(statement, index, value); }
    int operator()(std::string_view text) const {
        return sqlite3_bind_text64(statement, index, text.empty() ? "" : text.data(), text.size(),
                                   lifetime, SQLITE_UTF8);
    }
    int operator()(std::span<const std::byte> bytes) const {
        return bytes.empty()
                   ? sqlite3_bind_zeroblob(statement, index, 0)
                   : sqlite3_bind_blob64(statement, index, bytes.data(), bytes.size(), lifetime);
    }
};

SqlValue column(sqlite3_stmt* statement, int index) {
    const auto size = [&] {
        return static_cast<std::size_t>(sqlite3_column_bytes(statement, index));
    };
    switch (sqlite3_column_type(statement, index)) {
        case SQLITE_INTEGER:
            return std::int64_t{sqlite3_column_int64(statement, index)};
        case SQLITE_FLOAT:
            return sqlite3_column_double(statement, index);
        case SQLITE_TEXT: {
            const auto* text = sqlite3_column_text(statement, index);
            if (text == nullptr) {
                throw std::bad_alloc();
            }
            return std::string_view(reinterpret_cast<const char*>(text), size());
        }
        case SQLITE_BLOB: {
            const auto* bytes = sqlite3_column_blob(statement, index);
            return std::span(static_cast<const std::byte*>(bytes), size());
        }
        default:
            return nullptr;
    }
}

// The number in a name such as `$2` or `:2`. SQLite takes a PostgreSQL cast for a part of the name.
std::optional<std::size_t> number_in_name(const char* parameter) {
    std::string_view name = parameter != nullptr ? parameter : "?";
    if (name.starts_with('?')) {
        return std::nullopt;
    }
    name = name.substr(1, name.find("::") - 1);
    std::size_t number = 0;
    const auto [end, error] = std::from_chars(name.data(), name.data() + name.size(), number);
    return error == std::errc() && end == name.data() + name.size() ? std::optional(number)
                                                                    : std::nullopt;
}

// To SQLite `$2` is a name like any other, which gets the next free place where it first appears.
std::vector<std::size_t> order_arguments(sqlite3_stmt* statement) {
    std::vector<std::size_t> order(
        static_cast<std::size_t>(sqlite3_bind_parameter_count(statement)));
    std::iota(order.begin(), order.end(), 0);
    std::vector<std::size_t> numbers;
    const char* out_of_place = nullptr;
    for (const auto place : order) {
        const char* name = sqlite3_bind_parameter_name(statement, static_cast<int>(place + 1));
        if (const auto number = number_in_name(name)) {
            numbers.push_back(*number);
            out_of_place = *number != place + 1 ? name : out_of_place;
        }
    }
    if (out_of_place == nullptr) {
        return order;
    }
    if (numbers.size() < order.size()) {
        throw UsageError("the parameter " + quote(out_of_place) +
                         " stands among others of another kind, so its argument is unclear");
    }
    order = numbers;
    std::ranges::sort(numbers);
    numbers.erase(std::unique(numbers.begin(), numbers.end()), numbers.end());
    for (auto& each : order) {
        each = static_cast<std::size_t>(std::ranges::lower_bound(numbers, each) - numbers.begin());
    }
    return order;
}

}  // namespace

void WrittenDatabases::add(std::string_view schema) {
    if (equal_ignoring_case(schema, "main")) {
        main = true;
    } else if (!equal_ignoring_case(schema, "temp") &&
               std::ranges::find(attached, schema) == attached.end()) {
        attached.emplace_back(schema);
    }
}

void WrittenDatabases::add(const WrittenDatabases& others) {
    main = main || others.main;
    for (const auto& schema : others.attached) {
        add(schema);
    }
}

bool writes(sqlite3_stmt* statement) noexcept {
    const char* sql = sqlite3_sql(statement);
    const auto verb = sql != nullptr ? verb_of(sql) : Verb::other;
    // SQLite calls these read-only if they have nothing to do, which may change before they run.
    if (verb == Verb::define || verb == Verb::optimize) {
        return true;
    }
    return sqlite3_stmt_readonly(statement) == 0 && verb != Verb::journal_mode &&
           verb != Verb::explain && verb != Verb::vacuum_into;
}

void Statement::Finalize::operator()(sqlite3_stmt* handle) const noexcept {
    sqlite3_finalize(handle);
}

Statement::Statement(Handle handle, WrittenDatabases written)
    : handle_(std::move(handle)),
      verb_(verb_of(sqlite3_sql(get()))),
      writes_(sqlite::writes(get())),
      written_(std::move(written)),
      argument_of_(order_arguments(get())),
      argument_count_(argument_of_.empty() ? 0 : std::ranges::max(argument_of_) + 1) {}

void Statement::bind(std::span<const SqlValue> values, Bytes bytes) {
    if (values.size() != argument_count_) {
        throw UsageError("the statement has " + std::to_string(argument_count_) +
                         " parameter(s), but got " + std::to_string(values.size()) +
                         " argument(s)");
    }
    // NOLINTNEXTLINE(performance-no-int-to-ptr): SQLite defines the constant so.
    Binder binder{get(), 0, bytes == Bytes::copied ? SQLITE_TRANSIENT : SQLITE_STATIC};
    for (const auto argument : argument_of_) {
        ++binder.index;
        if (const int result = std::visit(binder, values[argument]); result != SQLITE_OK) {
            reset();
            throw ResourceError("cannot bind parameter " + std::to_string(argument + 1) + ": " +
                                    sqlite3_errstr(result),
                                result);
        }
    }
}

std::span<const SqlValue> Statement::row() {
    row_.clear();
    for (int index = 0, count = sqlite3_data_count(get()); index < count; ++index) {
        row_.push_back(column(get(), index));
    }
    return row_;
}

void Statement::reset() noexcept {
    sqlite3_reset(get());
    if (argument_count_ != 0) {
        sqlite3_clear_bindings(get());
    }
}

std::shared_ptr<Statement> StatementCache::find(std::string_view sql) {
    const auto found = by_sql_.find(sql);
    if (found == by_sql_.end() || found->second->statement.use_count() > 1) {
        return nullptr;
    }
    latest_first_.splice(latest_first_.begin(), latest_first_, found->second);
    return found->second->statement;
}

void StatementCache::keep(std::string_view sql, std::shared_ptr<Statement> statement) {
    if (by_sql_.contains(sql)) {
        return;
    }
    latest_first_.push_front({std::string(sql), std::move(statement)});
    by_sql_.emplace(latest_first_.front().sql, latest_first_.begin());
    if (latest_first_.size() > capacity_) {
        by_sql_.erase(latest_first_.back().sql);
        latest_first_.pop_back();
    }
}

}  // namespace jtx::detail::sqlite
