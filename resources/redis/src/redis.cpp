#include <jtx/redis.hpp>

#include "branch/branch.hpp"
#include "state/database.hpp"

namespace jtx {

Redis::Redis(const Options& options)
    : database_(std::make_unique<detail::redis::Database>(options)) {}

Redis::~Redis() = default;

std::unique_ptr<Branch> Redis::begin(Context& context) {
    return std::make_unique<detail::redis::RedisBranch>(*database_, context);
}

Traits Redis::traits() const {
    return {.stage = Stage::queue, .savepoints = true, .prepares = true, .autocommits = true};
}

void Redis::close() {
    database_->server().close();
}

Identity Redis::identify(Deadline deadline) {
    return database_->identity().identify(deadline);
}

std::vector<Identity> Redis::former_identities(Deadline deadline) {
    return database_->identity().former(deadline);
}

Identity Redis::renew_identity(Deadline deadline) {
    return database_->identity().renew(deadline);
}

void Redis::flush(Deadline deadline) {
    database_->flush(deadline);
}

Listing Redis::list_prepared(Deadline deadline) {
    return database_->list_prepared(deadline);
}

std::optional<BranchEnd> Redis::finish(TransactionId transaction, Verdict verdict,
                                       Deadline deadline) {
    return database_->finish_for_recovery(transaction, verdict, deadline);
}

}  // namespace jtx
