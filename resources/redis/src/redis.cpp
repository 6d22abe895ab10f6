#include <jtx/redis.hpp>

#include "branch/branch.hpp"
#include "connection/server.hpp"

namespace jtx {

Redis::Redis(Options options)
    : server_(std::make_unique<detail::redis::Server>(std::move(options))) {}

Redis::~Redis() = default;

std::unique_ptr<Branch> Redis::begin(Context& context) {
    return std::make_unique<detail::redis::RedisBranch>(*server_, context);
}

Traits Redis::traits() const {
    return {.stage = Stage::queue, .savepoints = true, .prepares = true, .autocommits = true};
}

void Redis::close() {
    server_->close();
}

Identity Redis::identify(Deadline deadline) {
    return server_->identify(deadline);
}

Listing Redis::list_prepared(Deadline deadline) {
    return server_->list_prepared(deadline);
}

std::optional<BranchEnd> Redis::finish(TransactionId transaction, Verdict verdict,
                                       Deadline deadline) {
    return server_->finish(transaction, verdict, deadline);
}

}  // namespace jtx
