#pragma once

#include <cstdint>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "state/script_runner.hpp"

// A decision is deleted once the database that it names no longer lists its branch. So a clone,
// which has the original's keys but not its later branches, must not answer to its identity.
//
// An identity is stored with its home: the database's number, jtx's key, and the server's address.
// It is valid in that database under that key, on a server that has that address or that has been
// seen at it since it started. Such a server is marked by a script in its script cache, which no
// dump and no replica gets. This takes no permission beyond running scripts.

namespace jtx::detail::redis {

/// jtx's state, as far as it concerns the identity.
struct StoredIdentity {
    std::optional<Identity> identity;
    /// The latest comes first.
    std::vector<Identity> former;
    /// Both are empty in format 1.
    std::string place;
    std::string address;
};

/// Reads and stores one database's identity, and remembers it.
class DatabaseIdentity {
public:
    /// The identity as this process last saw it. An epoch ends when the server turns out to have
    /// another; within one epoch, everybody is told the same identity.
    struct Known {
        std::optional<Identity> identity;
        std::uint64_t epoch = 0;
    };

    DatabaseIdentity(Server& server, const ScriptRunner& scripts);

    [[nodiscard]] Known known() const;
    /// Ends `epoch`, if it has not ended yet.
    void forget(std::uint64_t epoch);
    /// Forgets the known identity unless it is valid on the server of this new connection.
    void confirm(Session& session, const Known& known, const StoredIdentity& stored,
                 const TimeLimit& limit);

    /// The identity. A database that has no valid one gets a new one first.
    Identity identify(Deadline deadline);
    /// One try at the same on a connected session, after which `known` usually has it.
    void learn(Session& session, const TimeLimit& limit);
    Identity renew(Deadline deadline);
    /// Stores `identity` again in a database that was flushed, unless it has another by now.
    void restore(Session& session, Identity identity, const TimeLimit& limit) const;
    /// The identity under which this database may be taken to list all of its branches.
    std::optional<Identity> valid(Session& session, const StoredIdentity& stored,
                                  const TimeLimit& limit) const;
    std::vector<Identity> former(Deadline deadline) const;

    /// The command that reads the identity, and the meaning of its reply. The latter throws for
    /// an error, a newer format and damage.
    [[nodiscard]] Words read_command() const;
    [[nodiscard]] StoredIdentity parse(const RedisReply& reply) const;

private:
    [[nodiscard]] StoredIdentity read(Session& session, const TimeLimit& limit) const;
    [[nodiscard]] std::string address_of(Session& session, const TimeLimit& limit) const;
    [[nodiscard]] bool is_at_home(Session& session, const StoredIdentity& stored,
                                  const TimeLimit& limit) const;
    /// Returns false if somebody has changed the identity since `stored` was read.
    bool replace(Session& session, const StoredIdentity& stored, Identity identity,
                 const TimeLimit& limit) const;

    Server& server_;
    const ScriptRunner& scripts_;
    std::string place_;
    mutable std::mutex mutex_;
    Known known_;
};

}  // namespace jtx::detail::redis
