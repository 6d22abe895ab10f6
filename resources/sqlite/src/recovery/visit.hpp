#pragma once

#include <optional>

#include <jtx/pool.hpp>

#include "connection/connection.hpp"

namespace jtx::detail::sqlite {

/// The connections that recovery uses, apart from those of transactions.
class RecoveryPool {
public:
    explicit RecoveryPool(Source& source);
    void clear() noexcept { pool_.clear(); }

private:
    friend class Visit;
    Source& source_;
    Pool<Connection> pool_;
};

/// One transaction on a connection of recovery. Its end rolls back what is not committed.
class Visit {
public:
    enum class Kind { reading, writing };

    /// `wait` bounds all waits of the visit, and must outlive it.
    Visit(RecoveryPool& pool, Wait& wait, Kind kind);
    Visit(const Visit&) = delete;
    Visit& operator=(const Visit&) = delete;
    ~Visit();

    [[nodiscard]] Connection& connection() const noexcept { return *lease_; }

private:
    Source& source_;
    // The gate comes first, so that those who wait for the write lock leave the pool to readers.
    Gate::Permit permit_;
    Pool<Connection>::Lease lease_;
    std::optional<SqlChecker::Call> call_;
};

}  // namespace jtx::detail::sqlite
