#pragma once

#include <memory>

#include "locks/database_file.hpp"
#include "support/platform/byte_locks.hpp"

namespace jtx::detail::sqlite {

/// Lets one thread of one process migrate a database, and keeps the others waiting for as long as
/// that takes. It only spares them a Conflict: what runs each step once is SQLite's write lock.
/// So where the database is missing or its disk has no locks, it holds back no other process.
class MigrationLock {
public:
    explicit MigrationLock(DatabaseFile& file);

private:
    Gate::Permit permit_;
    std::unique_ptr<ByteLocks> locks_;
};

}  // namespace jtx::detail::sqlite
