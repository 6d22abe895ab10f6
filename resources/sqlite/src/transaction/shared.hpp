#pragma once

#include <memory>
#include <mutex>

#include <jtx/pool.hpp>

#include "connection/connection.hpp"
#include "recovery/decisions.hpp"

namespace jtx::detail::sqlite {

/// What the branches of one resource have in common.
struct Shared {
    explicit Shared(const Sqlite::Options& options);
    void close_idle_connections() noexcept;

    Source source;
    RecoveryPool recovery_pool;
    Decisions decisions;
    /// A database in memory lasts only while a connection to it is open.
    std::unique_ptr<NativeHandle> keeper;
    std::once_flag keeper_opened;
    Pool<Connection> pool;
};

}  // namespace jtx::detail::sqlite
