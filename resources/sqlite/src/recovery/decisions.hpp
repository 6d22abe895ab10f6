#pragma once

#include <atomic>
#include <optional>
#include <span>
#include <vector>

#include "connection/connection.hpp"

namespace jtx::detail::sqlite {

/// The database as a decider: its identity and its records. docs/sqlite.md has the format.
/// The functions that take a Deadline are Resource's, and open a connection for each call.
class Decisions {
public:
    explicit Decisions(Source& source) : source_(source) {}

    Identity identify(Deadline deadline);
    std::optional<Identity> stored_identity(Deadline deadline);
    std::vector<Decision> list(Deadline deadline);
    std::optional<Decision> ask(TransactionId transaction, Identity decider, Deadline deadline);
    void forget(std::span<const TransactionId> transactions, Deadline deadline);

    /// Branch's functions, on a connection that holds the write lock.
    void claim(Connection& writer, const Decision& decision,
               std::span<const TransactionId> obsolete);
    std::optional<Decision> read(Connection& writer, TransactionId transaction) const;

private:
    Source& source_;
    std::atomic<std::uint64_t> identity_ = 0;  // 0 until it is known.
};

}  // namespace jtx::detail::sqlite
