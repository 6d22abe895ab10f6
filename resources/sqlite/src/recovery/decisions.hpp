#pragma once

#include <atomic>
#include <optional>
#include <span>
#include <vector>

#include "recovery/tables.hpp"
#include "recovery/visit.hpp"

namespace jtx::detail::sqlite {

/// The database as a decider. The functions that take a Deadline do what Resource's do.
class Decisions {
public:
    Decisions(Source& source, RecoveryPool& pool) : source_(source), pool_(pool) {}

    Identity identify(Deadline deadline);
    Identity renew_identity(Deadline deadline);
    StoredIdentities stored_identities(Deadline deadline);
    std::vector<Decision> list(Deadline deadline);
    std::optional<Decision> ask(TransactionId transaction, Identity decider, Deadline deadline);
    void forget(std::span<const TransactionId> transactions, Deadline deadline);
    /// Writes again and syncs what a failed sync may have lost.
    void repair(Deadline deadline);

    /// Branch's functions, on a connection that holds the write lock.
    void claim(Connection& writer, const Decision& decision,
               std::span<const TransactionId> obsolete);
    static std::optional<Decision> read(Connection& writer, TransactionId transaction, Wait& wait);

private:
    enum class Keep { stored_identity, none };

    Identity establish_identity(Keep keep, Deadline deadline);
    [[nodiscard]] Wait wait_until(Deadline deadline) const {
        return {deadline, source_.lock_timeout};
    }

    Source& source_;
    RecoveryPool& pool_;
    std::atomic<std::uint64_t> identity_ = 0;  // It is 0 until it is known.
};

}  // namespace jtx::detail::sqlite
