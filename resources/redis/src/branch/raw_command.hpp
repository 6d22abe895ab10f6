#pragma once

#include "branch/branch_session.hpp"
#include "command/words.hpp"

namespace jtx::detail::redis {

/// What the server says about a raw command.
struct RawCommand {
    bool writes = false;
    /// Whether a full server takes it.
    bool needs_no_memory = false;
    Words keys;
    /// Whether it reads keys that `keys` does not name.
    bool reads_any_key = false;
    /// Whether the same data always gives the same answer, so that the answer can be checked.
    bool repeatable = false;
};

/// Takes one round trip. Throws UsageError for a command that is unknown,
/// has the wrong number of arguments, or would break the transaction or the connection.
RawCommand classify(const Words& command, BranchSession& session, const Context& context);

}  // namespace jtx::detail::redis
