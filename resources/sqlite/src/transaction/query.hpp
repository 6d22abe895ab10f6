#pragma once

#include <exception>
#include <memory>
#include <string>
#include <variant>
#include <vector>

#include "connection/connection.hpp"

namespace jtx::detail::sqlite {

/// The rows of a bound statement. They come from SQLite one at a time, unless read ahead.
class Query {
public:
    Query(Connection& connection, std::shared_ptr<Statement> statement) noexcept;
    Query(Query&&) noexcept = default;
    Query& operator=(Query&&) = delete;
    ~Query();

    /// As SqlCursor::next.
    bool next(SqlCursor::Receiver receiver);
    /// Runs the statement to its end, and keeps the rows for `next`.
    void read_ahead();
    /// Whether the statement has begun, and so holds a snapshot.
    [[nodiscard]] bool running() const noexcept;

private:
    using OwnedValue = std::variant<std::nullptr_t, std::int64_t, double, std::string, Blob>;

    bool step();

    Connection& connection_;
    std::shared_ptr<Statement> statement_;  // Null after its end.
    std::exception_ptr failure_;
    std::vector<std::vector<OwnedValue>> kept_rows_;
    std::size_t next_kept_ = 0;
};

}  // namespace jtx::detail::sqlite
