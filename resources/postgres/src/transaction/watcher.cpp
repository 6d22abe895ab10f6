#include "transaction/watcher.hpp"

#include <algorithm>

#include "stored/prepared.hpp"

namespace jtx::detail::postgres {
namespace {

using namespace std::chrono_literals;

constexpr auto first_interval = 20ms;
constexpr auto longest_interval = 200ms;
/// How long a look may take, and how long a cancelled statement may take to end.
constexpr auto look_limit = 250ms;
constexpr auto cancel_limit = 750ms;
/// A cancellation is lost if it overtakes its statement, so it is repeated.
constexpr auto cancel_interval = 100ms;
/// A wait that is no part of a cycle rarely lasts this long.
constexpr auto cycle_proof = 100ms;

constexpr std::string_view held_thing = "a row or table";

// One row for each backend that the statement waits for, and one for each prepared transaction.
// The locks of those have no pid; they share a virtual transaction with the lock on their xid.
// A row with a time says when a backend ahead in the queue last waited for another resource.
constexpr std::string_view blockers_sql = R"(
    WITH RECURSIVE queue (pid) AS (
        SELECT unnest(pg_blocking_pids($1)) UNION SELECT unnest(pg_blocking_pids(pid)) FROM queue),
    locks AS MATERIALIZED (
        SELECT pid, granted, virtualtransaction, transactionid, mode,
               (locktype, database, relation, page, tuple, transactionid, classid, objid)::text
                   AS target
        FROM pg_locks WHERE pid = $1 OR pid IS NULL)
    SELECT unnest(pg_blocking_pids($1)), NULL, NULL::timestamptz
    UNION
    SELECT NULL, NULL, blocker.query_start FROM queue, pg_stat_get_activity(queue.pid) AS blocker
    WHERE blocker.query = $2 AND blocker.query_start > now() - interval '300 ms'
    UNION
    SELECT NULL, prepared.gid, NULL
    FROM locks wanted
    JOIN locks held ON held.target = wanted.target AND held.pid IS NULL
    JOIN locks own ON own.virtualtransaction = held.virtualtransaction AND own.pid IS NULL
    JOIN pg_prepared_xacts prepared ON prepared.transaction = own.transactionid
    WHERE NOT wanted.granted AND 0 = ANY (pg_blocking_pids($1)))";

bool is_lock_timeout(const Conflict& conflict) {
    if (!conflict.cause()) {
        return false;
    }
    try {
        std::rethrow_exception(conflict.cause());
    } catch (const ResourceError& cause) {
        return cause.code_name() == "55P03";
    }
}

}  // namespace

Watcher::Watcher(Server& server, Context& context, Connection& connection, Subject subject)
    : server_(server),
      context_(context),
      connection_(connection),
      interval_(subject == Subject::ending ? longest_interval : first_interval),
      next_look_(Clock::now() + interval_) {
    if (subject == Subject::ending) {
        ending_limit_.emplace(no_deadline, server_.options().command_timeout);
    }
}

Deadline Watcher::deadline() const noexcept {
    return ending_limit_ ? no_deadline : context_.deadline();
}

Deadline Watcher::check() {
    if (!reason_ && has_passed(std::min(next_look_, deadline()))) {
        try {
            look();
            server_.give_up_if_silent(context_, started_);
            interval_ = cycle_ ? first_interval : std::min(interval_ * 2, longest_interval);
            next_look_ = after(interval_);
        } catch (const Error&) {
            if (server_.is_silent()) {
                throw;
            }
            reason_ = std::current_exception();
            next_look_ = Deadline{};
            cancelled_by_ = after(cancel_limit);
        }
    }
    if (reason_) {
        return cancel();
    }
    return std::min(next_look_, ending_limit_ ? ending_limit_->check() : deadline());
}

void Watcher::explain_cancellation() {
    if (reason_) {
        std::rethrow_exception(reason_);
    }
}

void Watcher::cancel_soon() noexcept {
    unwanted_ = true;
    next_look_ = Clock::now() + first_interval;
}

void Watcher::explain_conflict(const Conflict& conflict) {
    if (holder_ && !reason_ && is_lock_timeout(conflict)) {
        Wait spent(context_, 0ms);
        context_.await(*holder_, held_thing, spent);
    }
}

void Watcher::look() {
    if (unwanted_) {
        throw Error("the statement was cancelled");
    }
    if (Clock::now() >= deadline()) {
        throw Timeout("the timeout passed while a statement was running");
    }
    // This never times out. It rolls back the suspended transactions that are past their deadline.
    Wait(no_deadline, 1h).check("a statement to end");

    std::optional<PreparedBranch> holder;
    std::string waited_elsewhere;
    const auto blockers = find_blockers();
    for (const auto& blocker : blockers) {
        if (const auto& pid = blocker.at(0)) {
            if (*pid != "0") {
                server_.refuse_own_blocker(std::stoi(*pid));
            }
        } else if (const auto& time = blocker.at(2)) {
            waited_elsewhere = std::max(waited_elsewhere, *time);
        } else if (!holder) {
            holder = parse_gid(blocker.at(1).value());
        }
    }
    give_way_in_cycle(waited_elsewhere);
    if (!blockers.empty() && !ending_limit_) {
        // Checking a Wait tells the thread's other branches that it waits for a lock here.
        if (!lock_wait_) {
            lock_wait_.emplace(context_, std::chrono::milliseconds::max());
        }
        lock_wait_->check(held_thing);
    } else {
        lock_wait_.reset();
    }
    if (holder != holder_) {
        holder_ = std::move(holder);
        holder_wait_.emplace(context_, server_.options().lock_timeout);
    }
    if (holder_) {
        context_.await(*holder_, held_thing, holder_wait_.value());
    }
}

/// The server cannot see a deadlock that runs through another resource. This is one if the blocker
/// waits elsewhere, and someone waits there for this transaction.
void Watcher::give_way_in_cycle(const std::string& waited_elsewhere) {
    if (waited_elsewhere.empty() || !context_.holds_up_others()) {
        cycle_.reset();
    } else if (!cycle_) {
        cycle_ = {waited_elsewhere, after(cycle_proof)};
    } else if (!has_passed(cycle_->proven_at)) {
        cycle_->waited_elsewhere = waited_elsewhere;
    } else if (waited_elsewhere != cycle_->waited_elsewhere) {
        throw Conflict(
            "deadlock: the statement waits for a transaction that waits for another resource, in "
            "which this one holds a lock");
    }
}

std::vector<Row> Watcher::find_blockers() {
    const auto& backend = connection_.backend();
    if (connection_.pid() == 0 ||
        (!backend.can_prepare && context_.alone() && !server_.has_several_leases())) {
        return {};
    }
    // A url with several hosts may lead elsewhere, where the pid is someone else's.
    static const auto sql = "SELECT * FROM (" + std::string(blockers_sql) + ") AS blockers WHERE " +
                            std::string(server_start_sql) + " = $3";
    try {
        return server_.with_spare(
            Job::watching, std::min(deadline(), after(look_limit)),
            [&](Connection& spare, Waiter& waiter) {
                return spare.query(
                    sql,
                    {std::int64_t{connection_.pid()}, waits_elsewhere_sql, backend.server_start},
                    waiter);
            });
    } catch (const Error&) {
        return {};  // A look that fails does the statement no harm.
    }
}

/// Returns when to call again, or throws `reason_` if the statement does not end.
Deadline Watcher::cancel() {
    if (has_passed(cancelled_by_)) {
        std::rethrow_exception(reason_);
    }
    if (has_passed(next_look_)) {
        if (!connection_.cancel(cancelled_by_)) {
            // A request that is still on its way must not hit a later statement.
            connection_.close();
            std::rethrow_exception(reason_);
        }
        next_look_ = after(cancel_interval);
    }
    return std::min(next_look_, cancelled_by_);
}

}  // namespace jtx::detail::postgres
