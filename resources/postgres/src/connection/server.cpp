#include "connection/server.hpp"

#include <algorithm>
#include <limits>

#include "connection/url.hpp"

namespace jtx::detail::postgres {
namespace {

using std::chrono::milliseconds;

void check_duration(const std::string& name, milliseconds& value, milliseconds least) {
    if (value < least) {
        throw UsageError(name + " must be at least " + std::to_string(least.count()) + " ms");
    }
    // The most that the server and poll() take: 24 days.
    value = std::min(value, milliseconds(std::numeric_limits<int>::max()));
}

Postgres::Options checked(Postgres::Options options) {
    check_url(options.url);
    if (options.pool_size == 0) {
        throw UsageError("pool_size must be at least 1");
    }
    check_duration("lock_timeout", options.lock_timeout, milliseconds(0));
    check_duration("connect_timeout", options.connect_timeout, milliseconds(1));
    check_duration("command_timeout", options.command_timeout, milliseconds(1));
    check_duration("claim_timeout", options.claim_timeout, milliseconds(1));
    if (options.schema.empty() || options.schema.find('\0') != std::string::npos) {
        throw UsageError(quote(options.schema) + " is not the name of a schema");
    }
    return options;
}

}  // namespace

Server::Lease::Lease(Server& server, const Context& context)
    : server_(server), connection_([&] {
          Wait wait(context, server.options_.lock_timeout);
          return server.pool_.acquire(wait);
      }()) {
    const std::lock_guard lock(server_.mutex_);
    server_.borrowers_[&*connection_] = &context;
}

Server::Lease::~Lease() {
    {
        const std::lock_guard lock(server_.mutex_);
        server_.borrowers_.erase(&*connection_);
    }
    if (connection_->status() != PQTRANS_IDLE) {
        connection_.discard();
    }
}

Server::Server(Postgres::Options options)
    : options_(checked(std::move(options))),
      pool_(options_.pool_size, [this](Wait& wait) { return connect(wait); }),
      // With two, a statement can still be cancelled while recovery waits for a claim.
      spares_(std::max<std::size_t>(options_.pool_size, 2),
              [this](Wait& wait) { return connect(wait); }) {}

std::unique_ptr<Connection> Server::connect(Wait& wait) {
    Limit waiter(wait.context() != nullptr ? wait.context()->deadline() : wait.end(),
                 options_.connect_timeout);
    return std::make_unique<Connection>(options_.url, options_.lock_timeout, schema_version_,
                                        waiter);
}

bool Server::has_several_leases() {
    const std::lock_guard lock(mutex_);
    return borrowers_.size() > 1;
}

void Server::refuse_own_blocker(const std::string& pid) {
    const std::lock_guard lock(mutex_);
    for (const auto& [connection, borrower] : borrowers_) {
        if (connection->backend().pid == pid && borrower->on_this_thread()) {
            throw SelfDeadlock("the statement waits for a lock that " + borrower->describe() +
                               " holds on this same thread");
        }
    }
}

void Server::close_idle_connections() noexcept {
    pool_.clear();
    spares_.clear();
}

}  // namespace jtx::detail::postgres
