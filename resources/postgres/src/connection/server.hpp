#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <mutex>
#include <string>

#include <jtx/pool.hpp>
#include <jtx/postgres.hpp>

#include "connection/connection.hpp"

namespace jtx::detail::postgres {

/// What a connection that serves no transaction is for. Each job has a small pool of its own, so
/// that asks, which wait for claims, hold up neither of the others.
enum class Job { recovery, asking, watching };

inline constexpr std::chrono::milliseconds spare_grace{250};

/// What the branches of one resource share: its options and its connections.
class Server {
public:
    /// A connection on loan to a transaction. If it is still busy at the end, it is closed.
    class Lease {
    public:
        /// Fails at once while the server is known to be silent.
        Lease(Server& server, const Context& context);
        Lease(const Lease&) = delete;
        Lease& operator=(const Lease&) = delete;
        ~Lease();

        Connection& operator*() const noexcept { return *connection_; }

    private:
        Server& server_;
        Pool<Connection>::Lease connection_;
    };

    /// The bound on one of jtx's own commands. It also gives up early for a transaction that holds
    /// up others, and throws Dropped if the network has forgotten `reused` while it was idle.
    class CommandLimit final : public TimeLimit {
    public:
        CommandLimit(Server& server, const Context* context, Deadline deadline,
                     std::chrono::milliseconds limit, const Connection* reused = nullptr)
            : TimeLimit(deadline, limit), server_(server), context_(context), reused_(reused) {}

        Deadline check() override;

    private:
        Server& server_;
        const Context* context_;
        const Connection* reused_;
        Deadline started_ = Clock::now();
    };

    /// Throws UsageError for options that cannot work.
    explicit Server(Postgres::Options options);

    [[nodiscard]] const Postgres::Options& options() const noexcept { return options_; }
    [[nodiscard]] CommandLimit limit(const Context* context, Deadline deadline,
                                     const Connection* reused = nullptr) {
        return {*this, context, deadline, options_.command_timeout, reused};
    }

    /// Calls `work(Connection&, Waiter&)` on a connection that no transaction is using. If that
    /// turns out to be dead, or to lead to a server that no longer writes, `work` runs again on a
    /// new one. Past `deadline` it goes on for as long as each answer comes promptly.
    template <class Work>
    auto with_spare(Job job, Deadline deadline, Work work) {
        Spare spare(*this, job, deadline);
        while (true) {
            try {
                auto waiter = limit(nullptr, spare.deadline(), &spare.connection());
                waiter.allow(spare_grace);
                return work(spare.connection(), waiter);
            } catch (const Error& error) {
                if (!spare.recover_from(error)) {
                    throw;
                }
            }
        }
    }

    /// Replaces what `connection` leads to. It keeps its place in the pool.
    void reconnect(Connection& connection, const Context* context, Deadline deadline);
    /// Has every connection closed, at once or when it is given back.
    void drop_connections() noexcept;

    /// Throws ResourceError if the server is silent, as opposed to busy, and others wait for a lock
    /// that the transaction holds. It has been waiting for the server since `since`.
    void give_up_if_silent(const Context& context, Deadline since);
    /// A request has timed out with no answer, so the next one finds out first if there is an
    /// outage.
    void suspect_outage() noexcept { findings_.outage.suspect(); }
    [[nodiscard]] bool is_silent() const noexcept { return findings_.outage.confirmed(); }
    /// Whether a transaction waits for a pooled connection.
    [[nodiscard]] bool pool_is_awaited() { return pool_is_awaited_by(borrowing_); }
    [[nodiscard]] bool has_several_leases();
    /// Throws SelfDeadlock if that backend serves another transaction of the calling thread.
    void refuse_own_blocker(int pid);

    /// Makes every connection prepare its statements anew.
    void note_schema_change() noexcept;
    /// False if the database was seen a moment ago to have no constraint that can be deferred.
    [[nodiscard]] bool may_defer_constraints() const noexcept {
        return has_passed(nothing_deferrable_until_);
    }
    void note_nothing_deferrable() noexcept;

private:
    /// A connection on loan to `with_spare`.
    class Spare {
    public:
        Spare(Server& server, Job job, Deadline deadline);
        Spare(const Spare&) = delete;
        Spare& operator=(const Spare&) = delete;
        ~Spare();

        [[nodiscard]] Connection& connection() const noexcept { return *lease_; }
        [[nodiscard]] Deadline deadline() const noexcept { return deadline_; }
        /// Tidies up after `error`, and returns whether the work deserves another try.
        bool recover_from(const Error& error);

    private:
        Server& server_;
        Deadline deadline_;
        Pool<Connection>::Lease lease_;
        bool is_new_ = false;
    };

    Pool<Connection>::Lease borrow(const Context& context);
    Pool<Connection>::Lease borrow(Job job, Deadline deadline);
    bool pool_is_awaited_by(const std::atomic<int>& borrowing);
    bool answers(Deadline deadline, std::chrono::milliseconds limit);
    void warn_of_overrides(const Backend& backend, const Context& context);

    Postgres::Options options_;
    Connector connector_;
    Findings findings_;
    Pool<Connection> pool_;
    Pool<Connection> for_recovery_;
    Pool<Connection> for_asking_;
    Pool<Connection> for_watching_;
    std::atomic<bool> warned_ = false;
    std::atomic<Deadline> nothing_deferrable_until_{};
    /// The transactions that are asking for a pooled connection, and those of them that may hold a
    /// lock in another resource.
    std::atomic<int> borrowing_ = 0;
    std::atomic<int> borrowing_with_locks_ = 0;
    std::mutex mutex_;
    std::map<const Connection*, const Context*> borrowers_;
};

}  // namespace jtx::detail::postgres
