#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <jtx/resource.hpp>

#include "connection/connection.hpp"

// Prepared transactions. The server stores each under a name, its gid, which carries jtx's label.

namespace jtx::detail::postgres {

/// `xid`, the server's own number for the transaction, makes the gid unique in the cluster.
std::string make_gid(const PreparedBranch& label, std::string_view xid);
/// Nothing for another program's gid. Throws ResourceError for a newer format.
std::optional<PreparedBranch> parse_gid(std::string_view gid);

struct PreparedTransaction {
    std::string gid;
    PreparedBranch label;
};

/// Those of jtx in the connection's database. The server drops one from this list only after its
/// end is on disk. A standby gives no list, since it hides those that its primary has.
std::optional<std::vector<PreparedTransaction>> prepared_transactions(Connection& connection,
                                                                      Waiter& waiter);

/// Commits or rolls back, durably. Returns false if someone else has ended it. A transaction that
/// is open on `connection` must be the empty one that keeps a shared backend.
bool end_prepared(Connection& connection, const std::string& gid, Verdict verdict, Waiter& waiter);

/// How a prepared transaction that is gone has ended.
BranchEnd how_it_ended(Connection& connection, std::string_view xid, Waiter& waiter);

inline BranchEnd ended_by(Verdict verdict) {
    return {verdict == Verdict::commit ? BranchState::committed : BranchState::rolled_back};
}

}  // namespace jtx::detail::postgres
