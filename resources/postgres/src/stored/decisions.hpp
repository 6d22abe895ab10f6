#pragma once

#include <atomic>
#include <mutex>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "connection/server.hpp"

namespace jtx::detail::postgres {

/// jtx's two tables: the database's identity, and the decisions that it keeps.
/// The functions have the contracts of their namesakes in Resource and Branch.
class Decisions {
public:
    explicit Decisions(Server& server);

    Identity identify(Deadline deadline);
    /// The same, before it is known that the identity is needed. It does not throw.
    void identify_early(Deadline deadline);
    std::optional<Identity> stored_identity(Deadline deadline);
    std::vector<Identity> former_identities(Deadline deadline);
    Identity renew_identity(Deadline deadline);
    std::vector<Decision> list(Deadline deadline);
    std::optional<Decision> ask(TransactionId transaction, Identity decider, Deadline deadline);
    void forget(std::span<const TransactionId> transactions, Deadline deadline);
    /// Works in the transaction that is open on `connection`. Returns false if it has left the
    /// `obsolete` decisions to `forget`.
    bool claim(Connection& connection, const Context& context, const Decision& decision,
               std::span<const TransactionId> obsolete);
    /// Throws Conflict unless the database still has the identity that `identify` gave. Returns the
    /// server's number for the transaction that is open on `connection`.
    std::string confirm_identity(Connection& connection, Waiter& waiter);

private:
    struct Stored {
        Identity identity;
        /// The server's numbers for the cluster, the database and the table of decisions.
        std::string anchor;
        std::string seed;
        /// The identities that these tables have had, as far as they were noted.
        std::vector<Identity> history;
    };

    std::optional<Stored> read(Connection& connection, Waiter& waiter) const;
    void create_tables(Connection& connection, Waiter& waiter) const;
    void note_in_history(Connection& connection, const Stored& stored, Waiter& waiter) const;
    [[nodiscard]] std::string unchanged_sql() const;
    [[noreturn]] void identity_changed();
    [[nodiscard]] std::string delete_sql(const std::string& ids) const;
    std::optional<Stored> remembered();
    void remember(std::optional<Stored> stored);

    Server& server_;
    std::string identity_table_;
    std::string decisions_table_;
    std::atomic<Deadline> next_early_try_{};
    std::mutex mutex_;
    std::optional<Stored> remembered_;
};

}  // namespace jtx::detail::postgres
