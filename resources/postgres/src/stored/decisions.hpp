#pragma once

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
    std::optional<Identity> stored_identity(Deadline deadline);
    std::vector<Decision> list(Deadline deadline);
    std::optional<Decision> ask(TransactionId transaction, Identity decider, Deadline deadline);
    void forget(std::span<const TransactionId> transactions, Deadline deadline);
    /// Works in the transaction that is open on `connection`.
    void claim(Connection& connection, const Context& context, const Decision& decision,
               std::span<const TransactionId> obsolete);

private:
    struct Stored {
        Identity identity;
        /// The server's numbers for the cluster, the database and the table of decisions.
        std::string anchor;
    };

    std::optional<Stored> read(Connection& connection, Waiter& waiter) const;
    void create_tables(Connection& connection, Waiter& waiter) const;
    [[nodiscard]] std::string delete_sql(const std::string& condition) const;
    std::optional<Stored> remembered();
    void remember(std::optional<Stored> stored);

    Server& server_;
    std::string identity_table_;
    std::string decisions_table_;
    std::mutex mutex_;
    std::optional<Stored> remembered_;
};

}  // namespace jtx::detail::postgres
