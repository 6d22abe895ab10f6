#include "connection/server.hpp"

#include <utility>

namespace jtx::detail::redis {
namespace {

Redis::Options validated(Redis::Options options) {
    const auto require = [](bool holds, const std::string& rule) {
        if (!holds) {
            throw UsageError("the Redis option " + rule);
        }
    };
    require(options.pool_size > 0, "pool_size must be at least 1");
    require(options.lock_timeout.count() >= 0, "lock_timeout must not be negative");
    require(options.connect_timeout.count() > 0, "connect_timeout must be positive");
    require(options.command_timeout.count() > 0, "command_timeout must be positive");
    require(!options.key_prefix.empty(), "key_prefix must not be empty");
    require(options.max_writes > 0, "max_writes must be at least 1");
    require(options.max_bytes > 0 && options.max_bytes <= std::size_t{512} * 1024 * 1024,
            "max_bytes must be from 1 to 512 MiB, the most that Redis takes as one value");
    require(options.replica_timeout.count() > 0, "replica_timeout must be positive");
    return options;
}

}  // namespace

Server::Server(const Redis::Options& options, decltype(Endpoint::greet) greet)
    : endpoint_{validated(options), Route(options.url), std::move(greet)},
      transactions_(options.pool_size,
                    [this](Wait&) { return std::make_unique<Session>(endpoint_); }),
      recovery_(options.pool_size, [this](Wait&) { return std::make_unique<Session>(endpoint_); }) {
}

Server::Lease Server::lease(const Context& context) {
    require_answering(context);
    auto session = take_pooled(context);
    session->connect(context);
    return session;
}

// All sessions may be waiting for a silent server. So a transaction that could hold up others
// waits in parts, and asks the server in between.
Server::Lease Server::take_pooled(const Context& context) {
    for (auto left = options().lock_timeout;; left -= usual_allowance) {
        const bool last = context.alone() || left <= usual_allowance;
        try {
            Wait wait(context, last ? left : usual_allowance);
            return transactions_.acquire(wait);
        } catch (const Conflict& conflict) {
            if (last && left == options().lock_timeout) {
                throw;
            }
            if (last) {
                throw Conflict("lock_timeout has passed; at the end it " +
                               std::string(conflict.message()));
            }
        }
        if (context.holds_up_others()) {
            require_answering(context);
            Session(endpoint_).connect(context);
        }
    }
}

Server::Lease Server::lease_for_recovery(Deadline deadline) {
    Wait wait(deadline, options().command_timeout);
    auto session = recovery_.acquire(wait);
    session->connect(deadline);
    return session;
}

void Server::drop_connections() noexcept {
    endpoint_.route.end_generation();
    transactions_.clear();
    recovery_.clear();
}

void Server::close() noexcept {
    drop_connections();
    probe_.close();
    endpoint_.route.close();
}

}  // namespace jtx::detail::redis
