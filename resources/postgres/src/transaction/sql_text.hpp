#pragma once

#include <cstddef>
#include <string_view>
#include <vector>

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
    /// It leaves something in the session that later statements rely on, such as a setting.
    bool sets_up_session = false;
    /// That, or it may leave something else that the next borrower must not find.
    bool changes_session = false;
    /// It is one of those that the server may refuse inside a transaction, such as VACUUM.
    bool wants_no_transaction = false;
    bool may_change_role = false;
    bool calls_procedure = false;
    /// It is a DO with a COMMIT or ROLLBACK in its body.
    bool commits_in_steps = false;
};

/// The parts of `sql` that are parameters, named or not, in order.
std::vector<std::string_view> find_parameters(std::string_view sql);

/// Throws UsageError for SQL that would end the transaction or upset the connection.
SqlSummary summarize(std::string_view sql);

}  // namespace jtx::detail::postgres
