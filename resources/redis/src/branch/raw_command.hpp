#pragma once

#include "connection/session.hpp"
#include "command/words.hpp"

namespace jtx::detail::redis {

/// What the server says about a raw command.
struct RawCommand {
    bool writes = false;
    Words keys;
    /// Whether it reads keys that `keys` does not name.
    bool reads_any_key = false;
    /// Whether the same data always gives the same answer, so that the answer can be checked.
    bool repeatable = false;
};

/// One round trip. Throws UsageError for a command that is unknown, has the wrong number of
/// arguments, or would break the transaction or the connection.
RawCommand classify(const Words& command, Session& session, Deadline deadline);

}  // namespace jtx::detail::redis
