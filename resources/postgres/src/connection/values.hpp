#pragma once

#include <optional>
#include <span>
#include <string>
#include <vector>

#include <libpq-fe.h>

#include <jtx/sql.hpp>

namespace jtx::detail::postgres {

/// One row, in the server's text form.
using Row = std::vector<std::optional<std::string>>;

inline constexpr Oid bytea = 17;

/// A statement's arguments in the form that libpq sends. Bytes stay borrowed.
class Parameters {
public:
    /// `types` are those that the server expects. Throws UsageError for what does not fit them.
    Parameters(std::span<const SqlValue> arguments, std::span<const Oid> types);
    Parameters(const Parameters&) = delete;
    Parameters& operator=(const Parameters&) = delete;

    [[nodiscard]] int count() const { return static_cast<int>(values_.size()); }
    /// Each parameter's type, or 0 where the server must work it out anew. Another program may have
    /// changed a column since, and its old type would then alter the argument without an error: a
    /// date cuts the time off.
    [[nodiscard]] const Oid* safe_types() const { return safe_types_.data(); }
    [[nodiscard]] bool all_types_are_safe() const;
    [[nodiscard]] const char* const* values() const { return values_.data(); }
    [[nodiscard]] const int* lengths() const { return lengths_.data(); }
    [[nodiscard]] const int* formats() const { return formats_.data(); }

private:
    void set_text(std::size_t index, std::string_view text);
    void set_bytes(std::size_t index, std::span<const std::byte> bytes);

    std::vector<Oid> safe_types_;
    std::vector<std::string> texts_;
    std::vector<const char*> values_;
    std::vector<int> lengths_;
    std::vector<int> formats_;
};

/// The value of a column of that type. It borrows from `column`, which it may rewrite.
SqlValue decode(std::optional<std::string>& column, Oid type);

}  // namespace jtx::detail::postgres
