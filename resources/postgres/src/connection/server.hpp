#pragma once

#include <map>
#include <memory>
#include <mutex>
#include <string>

#include <jtx/pool.hpp>
#include <jtx/postgres.hpp>

#include "connection/connection.hpp"

namespace jtx::detail::postgres {

/// What the branches of one resource share: its options and its connections.
class Server {
public:
    /// A connection on loan to a transaction. It is closed rather than returned in mid-work.
    class Lease {
    public:
        Lease(Server& server, const Context& context);
        Lease(const Lease&) = delete;
        Lease& operator=(const Lease&) = delete;
        ~Lease();

        Connection& operator*() const noexcept { return *connection_; }

    private:
        Server& server_;
        Pool<Connection>::Lease connection_;
    };

    /// Throws UsageError for options that cannot work.
    explicit Server(Postgres::Options options);

    [[nodiscard]] const Postgres::Options& options() const noexcept { return options_; }
    /// The bound on one of jtx's own commands.
    [[nodiscard]] Limit limit(Deadline deadline) const {
        return {deadline, options_.command_timeout};
    }

    /// Calls `work(Connection&, Waiter&)` on a connection that no transaction is using.
    template <class Work>
    auto aside(Deadline deadline, Work work) {
        Wait wait(deadline, options_.command_timeout);
        auto connection = spares_.acquire(wait);
        auto waiter = limit(deadline);
        try {
            return work(*connection, waiter);
        } catch (...) {
            connection.discard();
            throw;
        }
    }

    [[nodiscard]] bool has_several_leases();
    /// Throws SelfDeadlock if that backend serves another transaction of the calling thread.
    void refuse_own_blocker(const std::string& pid);

    /// Makes every connection prepare its statements anew.
    void note_schema_change() noexcept { ++schema_version_; }
    void close_idle_connections() noexcept;

private:
    std::unique_ptr<Connection> connect(Wait& wait);

    Postgres::Options options_;
    SchemaVersion schema_version_{0};
    Pool<Connection> pool_;
    Pool<Connection> spares_;
    std::mutex mutex_;
    std::map<const Connection*, const Context*> borrowers_;
};

}  // namespace jtx::detail::postgres
