#include "sql/statement.hpp"

#include <new>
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

}  // namespace

bool writes(sqlite3_stmt* statement) noexcept {
    const char* sql = sqlite3_sql(statement);
    const auto verb = sql != nullptr ? verb_of(sql) : Verb::other;
    // SQLite calls these read-only if they have nothing to do, which may change before they run.
    if (verb == Verb::define || verb == Verb::optimize) {
        return true;
    }
    return sqlite3_stmt_readonly(statement) == 0 && verb != Verb::journal_mode &&
           verb != Verb::explain;
}

Statement::Statement(sqlite3_stmt* handle) noexcept
    : handle_(handle),
      verb_(verb_of(sqlite3_sql(handle))),
      writes_(sqlite::writes(handle)),
      parameter_count_(static_cast<std::size_t>(sqlite3_bind_parameter_count(handle))) {}

Statement::~Statement() {
    sqlite3_finalize(handle_);
}

void Statement::bind(std::span<const SqlValue> values, Bytes bytes) {
    if (values.size() != parameter_count_) {
        throw UsageError("the statement has " + std::to_string(parameter_count_) +
                         " parameter(s), but got " + std::to_string(values.size()) +
                         " argument(s)");
    }
    // NOLINTNEXTLINE(performance-no-int-to-ptr): SQLite defines the constant so.
    Binder binder{handle_, 0, bytes == Bytes::copied ? SQLITE_TRANSIENT : SQLITE_STATIC};
    for (const auto& value : values) {
        ++binder.index;
        if (const int result = std::visit(binder, value); result != SQLITE_OK) {
            throw ResourceError("cannot bind parameter " + std::to_string(binder.index) + ": " +
                                    sqlite3_errstr(result),
                                result);
        }
    }
}

std::span<const SqlValue> Statement::row() {
    row_.clear();
    for (int index = 0, count = sqlite3_data_count(handle_); index < count; ++index) {
        row_.push_back(column(handle_, index));
    }
    return row_;
}

void Statement::reset() noexcept {
    sqlite3_reset(handle_);
    if (parameter_count_ != 0) {
        sqlite3_clear_bindings(handle_);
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
