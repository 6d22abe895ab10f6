#pragma once

#include <chrono>
#include <optional>
#include <string>

#include <jtx/redis_values.hpp>

#include "branch/branch_session.hpp"

namespace jtx::detail::redis {

/// The key of the stream for the jobs that `queue` sets aside.
std::string failed_stream_of(const RedisQueue& queue);

/// Has the server deliver an overdue job or else a new one. The delivery takes effect at once.
/// Throws UsageError for a queue that cannot work.
std::optional<RedisJob> deliver_job(const RedisQueue& queue, std::chrono::milliseconds wait,
                                    BranchSession& session, Context& context);

}  // namespace jtx::detail::redis
