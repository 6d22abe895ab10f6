#include "query.hpp"

#include <type_traits>
#include <utility>

#include <sqlite3.h>

namespace jtx::detail::sqlite {

Query::Query(Connection& connection, std::shared_ptr<Statement> statement) noexcept
    : connection_(connection), statement_(std::move(statement)) {}

Query::~Query() {
    if (statement_) {
        statement_->reset();
    }
}

bool Query::next(SqlCursor::Receiver receiver) {
    if (next_kept_ < kept_rows_.size()) {
        const auto kept = std::move(kept_rows_[next_kept_++]);
        std::vector<SqlValue> row;
        row.reserve(kept.size());
        for (const auto& value : kept) {
            row.push_back(std::visit([](const auto& each) { return to_sql(each); }, value));
        }
        receiver.receive(receiver.target, row);
        return true;
    }
    if (!step()) {
        return false;
    }
    receiver.receive(receiver.target, statement_->row());
    return true;
}

void Query::read_ahead() {
    const auto own = []<class T>(T value) -> OwnedValue {
        if constexpr (std::is_same_v<T, std::string_view>) {
            return std::string(value);
        } else if constexpr (std::is_same_v<T, std::span<const std::byte>>) {
            return Blob(value.begin(), value.end());
        } else {
            return value;
        }
    };
    while (step()) {
        auto& kept = kept_rows_.emplace_back();
        for (const auto& value : statement_->row()) {
            kept.push_back(std::visit(own, value));
        }
    }
}

bool Query::running() const noexcept {
    return statement_ && sqlite3_stmt_busy(statement_->get()) != 0;
}

// SQLite would start the statement over if it were stepped after its end or a failure.
bool Query::step() {
    if (failure_) {
        std::rethrow_exception(failure_);
    }
    if (!statement_) {
        return false;
    }
    try {
        if (connection_.step(*statement_)) {
            return true;
        }
    } catch (...) {
        failure_ = std::current_exception();
        std::exchange(statement_, nullptr)->reset();
        throw;
    }
    std::exchange(statement_, nullptr)->reset();
    return false;
}

}  // namespace jtx::detail::sqlite
