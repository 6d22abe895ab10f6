#include "shared_syncs.hpp"

#include <sqlite3.h>

namespace jtx::detail::sqlite {

void SharedSyncs::reach(const WalPosition& target, Wait& wait, const Sync& sync) {
    const auto on_arrival = known();
    if (on_arrival.durable.covers(target) && !has_failed_) {
        return;
    }
    const auto permit = syncing_.enter(wait);
    const auto before = known_without_failure_since(on_arrival);
    if (before.durable.covers(target) && !has_failed_) {
        return;
    }
    try {
        note_success(before, sync(before.durable));
    } catch (const ResourceError& error) {
        note_failure(error.message());
        throw;
    }
}

SharedSyncs::Known SharedSyncs::known() const {
    const std::lock_guard lock(mutex_);
    return known_;
}

SharedSyncs::Known SharedSyncs::known_without_failure_since(const Known& before) const {
    const std::lock_guard lock(mutex_);
    if (known_.failures != before.failures) {
        throw ResourceError(last_failure_, SQLITE_IOERR_FSYNC);
    }
    return known_;
}

void SharedSyncs::note_success(const Known& before, const WalPosition& end) {
    const std::lock_guard lock(mutex_);
    if (known_.failures == before.failures) {
        known_.durable = known_.durable.covers(end) ? known_.durable : end;
        has_failed_ = false;
    }
}

void SharedSyncs::note_failure(std::string_view message) {
    const std::lock_guard lock(mutex_);
    ++known_.failures;
    has_failed_ = true;
    last_failure_ = message;
}

}  // namespace jtx::detail::sqlite
