#pragma once

#include <jtx/pool.hpp>

#include "command/refusal.hpp"
#include "connection/probe.hpp"
#include "connection/session.hpp"

namespace jtx::detail::redis {

/// The way to one server: its address, and pools of sessions with it.
class Server {
public:
    using Lease = Pool<Session>::Lease;

    /// Opens nothing. Throws UsageError for options that cannot work.
    Server(const Redis::Options& options, decltype(Endpoint::greet) greet);

    [[nodiscard]] const Redis::Options& options() const noexcept { return endpoint_.options; }
    [[nodiscard]] const Url& url() const noexcept { return endpoint_.route.url(); }
    [[nodiscard]] const Route& route() const noexcept { return endpoint_.route; }
    /// The time that one command may take.
    [[nodiscard]] TimeLimit command_limit(const Waiter& waiter) const {
        return {waiter, options().command_timeout, "command_timeout"};
    }

    /// Whether the server has stopped answering.
    [[nodiscard]] bool silent() const noexcept { return endpoint_.silence.lasts(); }
    /// Throws ResourceError if the server is silent, and a probe does not find it back.
    void require_answering(const Context& context) { probe_.require_answering(context); }

    /// A connected session, for the length of a transaction.
    Lease lease(const Context& context);
    /// Returns `step(Session&)`, on a connection of recovery's. If that is lost or leads to a
    /// replica, the step runs once more on a new one.
    template <class Step>
    auto for_recovery(Deadline deadline, const Step& step) {
        const auto session = lease_for_recovery(deadline);
        try {
            return step(*session);
        } catch (const ResourceError& error) {
            if (!is_lost_connection(error) && !is_code_of_replica(error.code_name())) {
                throw;
            }
        }
        session->connect(deadline);
        return step(*session);
    }
    /// Has every session connect anew before its next command.
    void drop_connections() noexcept;
    void close() noexcept;

private:
    Lease take_pooled(const Context& context);
    Lease lease_for_recovery(Deadline deadline);

    Endpoint endpoint_;
    Probe probe_{endpoint_};
    Pool<Session> transactions_;
    Pool<Session> recovery_;
};

}  // namespace jtx::detail::redis
