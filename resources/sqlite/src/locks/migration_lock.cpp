#include "migration_lock.hpp"

#include <chrono>
#include <cstdint>
#include <system_error>

#include "support/platform/file_identity.hpp"
#include "support/platform/sleep.hpp"

namespace jtx::detail::sqlite {
namespace {

// The bytes below this one belong to WriterQueue.
constexpr std::uint64_t first_migration_byte = std::uint64_t{1} << 62;

// Every lock is shared, since a folder takes no others. Of two who lock and then look, at least one
// backs off.
bool lock_alone(ByteLocks& locks, std::uint64_t byte) {
    if (!locks.try_lock(byte, 1, ByteLocks::Kind::shared)) {
        return false;
    }
    if (locks.locked_by_another(byte, 1)) {
        locks.unlock(byte, 1);
        return false;
    }
    return true;
}

}  // namespace

MigrationLock::MigrationLock(DatabaseFile& file) {
    Wait wait(no_deadline, std::chrono::milliseconds::max());
    permit_ = file.migrators().enter(wait);
    if (file.is_in_memory()) {
        return;
    }
    try {
        const auto identity = identity_of(file.path());
        locks_ = identity ? ByteLocks::beside(file.path()) : nullptr;
        while (locks_ &&
               !lock_alone(*locks_, first_migration_byte + identity->inode % (1ULL << 60))) {
            sleep_for(std::chrono::microseconds(Identity::random().value % 10'000));
        }
    } catch (const std::system_error&) {
        locks_.reset();
    }
}

}  // namespace jtx::detail::sqlite
