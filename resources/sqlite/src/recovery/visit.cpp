#include "visit.hpp"

#include "setup/open.hpp"

namespace jtx::detail::sqlite {
namespace {

constexpr std::size_t recovery_pool_size = 3;

}  // namespace

RecoveryPool::RecoveryPool(Source& source)
    : source_(source),
      pool_(recovery_pool_size, [this](Wait& wait) { return open_for_recovery(source_, wait); }) {}

Visit::Visit(RecoveryPool& pool, Wait& wait, Kind kind)
    : source_(pool.source_),
      permit_(kind == Kind::writing ? source_.file->writers().enter(wait) : Gate::Permit()),
      lease_(pool.pool_.acquire(wait)) {
    try {
        call_.emplace(lease_->checker(), Caller::jtx, &wait);
        kind == Kind::writing ? lease_->begin_writing(wait) : lease_->begin_deferred();
    } catch (...) {
        call_.reset();
        lease_.discard();
        throw;
    }
}

// Until transactions use the file, no connection stays: one would keep the file from being
// replaced, or from changing its journal mode.
Visit::~Visit() {
    lease_->roll_back();
    call_.reset();
    if (source_.use != Source::Use::shared || lease_->in_transaction()) {
        lease_.discard();
    }
}

}  // namespace jtx::detail::sqlite
