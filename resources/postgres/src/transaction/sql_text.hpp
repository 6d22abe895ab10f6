#pragma once

#include <cstddef>
#include <string_view>

namespace jtx::detail::postgres {

/// What a user's SQL shows of itself without being run.
struct SqlSummary {
    std::size_t statements = 0;
    /// It surely writes. Other statements may write too.
    bool writes = false;
    /// It surely writes, or its WITH clause seems to.
    bool names_a_write = false;
    bool notifies = false;
    /// It may change what prepared statements take or return.
    bool changes_schema = false;
    /// It leaves something in the session that the next borrower must not find.
    bool changes_session = false;
    bool may_change_role = false;
};

/// Throws UsageError for SQL that would end the transaction or upset the connection.
SqlSummary summarize(std::string_view sql);

}  // namespace jtx::detail::postgres
