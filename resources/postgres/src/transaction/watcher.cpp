#include "transaction/watcher.hpp"

#include <algorithm>

#include "stored/prepared.hpp"

namespace jtx::detail::postgres {
namespace {

using namespace std::chrono_literals;

constexpr auto first_interval = 20ms;
constexpr auto longest_interval = 200ms;
/// How long a look may take, and how long a cancelled statement may take to end.
constexpr auto grace = 500ms;

constexpr std::string_view held_thing = "a row or table";

// One row for each backend that the statement waits for, and one for each prepared transaction.
// The locks of those have no pid; they share a virtual transaction with the lock on their xid.
constexpr std::string_view blockers_sql = R"(
    WITH locks AS MATERIALIZED (
        SELECT pid, granted, virtualtransaction, transactionid, mode,
               (locktype, database, relation, page, tuple, transactionid, classid, objid)::text
                   AS target
        FROM pg_locks WHERE pid = $1 OR pid IS NULL)
    SELECT unnest(pg_blocking_pids($1)), NULL
    UNION
    SELECT NULL, prepared.gid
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

Watch::Watch(Server& server, Context& context, const Backend& backend, Subject subject)
    : server_(server),
      context_(context),
      backend_(backend),
      interval_(subject == Subject::ending ? longest_interval : first_interval),
      next_look_(Clock::now() + interval_) {
    if (subject == Subject::ending) {
        ending_limit_.emplace(no_deadline, server_.options().command_timeout);
    }
}

Deadline Watch::deadline() const noexcept {
    return ending_limit_ ? no_deadline : context_.deadline();
}

Deadline Watch::check() {
    if (reason_) {
        if (Clock::now() >= next_look_) {
            std::rethrow_exception(reason_);
        }
        return next_look_;
    }
    if (Clock::now() >= std::min(next_look_, deadline())) {
        try {
            look();
        } catch (const Error&) {
            reason_ = std::current_exception();
            cancel();
            return next_look_;
        }
        interval_ = std::min(interval_ * 2, longest_interval);
        next_look_ = Clock::now() + interval_;
    }
    return std::min(next_look_, ending_limit_ ? ending_limit_->check() : deadline());
}

void Watch::explain_cancellation() {
    if (reason_) {
        std::rethrow_exception(reason_);
    }
}

void Watch::hurry() noexcept {
    unwanted_ = true;
    next_look_ = Clock::now() + first_interval;
}

void Watch::explain_conflict(const Conflict& conflict) {
    if (holder_ && !reason_ && is_lock_timeout(conflict)) {
        Wait spent(context_, 0ms);
        context_.await(*holder_, held_thing, spent);
    }
}

void Watch::look() {
    if (unwanted_) {
        throw Error("the statement was cancelled");
    }
    if (Clock::now() >= deadline()) {
        throw Timeout("the timeout passed while a statement was running");
    }
    // The server bounds lock waits. This one only has overdue suspended transactions give way.
    Wait(no_deadline, 1h).check("a statement to end");

    std::optional<PreparedBranch> holder;
    for (const auto& blocker : find_blockers()) {
        if (const auto& pid = blocker.at(0)) {
            server_.refuse_own_blocker(*pid);
        } else if (!holder) {
            holder = parse_gid(blocker.at(1).value());
        }
    }
    if (holder != holder_) {
        holder_ = std::move(holder);
        holder_wait_.emplace(context_, server_.options().lock_timeout);
    }
    if (holder_) {
        context_.await(*holder_, held_thing, holder_wait_.value());
    }
}

std::vector<Row> Watch::find_blockers() {
    if (!backend_.can_prepare && !server_.has_several_leases()) {
        return {};
    }
    try {
        return server_.aside(std::min(deadline(), Clock::now() + grace),
                             [&](Connection& spare, Waiter& waiter) {
                                 return spare.backend().server_start == backend_.server_start
                                            ? spare.query(blockers_sql, {backend_.pid}, waiter)
                                            : std::vector<Row>{};
                             });
    } catch (const Error&) {
        return {};  // The statement is none the worse for a look that fails.
    }
}

// libpq's own cancel would wait without limit for a server that hangs.
void Watch::cancel() {
    next_look_ = Clock::now() + grace;
    try {
        server_.aside(next_look_, [&](Connection& spare, Waiter& waiter) {
            // A url with several hosts may lead elsewhere, where the pid is someone else's.
            if (spare.backend().server_start == backend_.server_start) {
                spare.query("SELECT pg_cancel_backend($1)", {backend_.pid}, waiter);
            }
        });
    } catch (const Error&) {
        next_look_ = Clock::now();
    }
}

}  // namespace jtx::detail::postgres
