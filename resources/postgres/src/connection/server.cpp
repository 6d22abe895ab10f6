#include "connection/server.hpp"

#include <algorithm>
#include <utility>

#include "connection/url.hpp"

namespace jtx::detail::postgres {
namespace {

using namespace std::chrono_literals;
using std::chrono::milliseconds;

constexpr std::size_t spares_per_job = 2;
/// After this long without a word from the server, a new connection tells silent from busy.
constexpr auto quiet_before_probe = 500ms;
constexpr auto probe_limit = 1000ms;
constexpr auto check_interval = 100ms;
constexpr auto deferrable_memory = 1s;

void check_duration(const std::string& name, milliseconds& value, milliseconds least) {
    if (value < least) {
        throw UsageError(name + " must be at least " + std::to_string(least.count()) + " ms");
    }
    value = capped(value);
}

Postgres::Options checked(Postgres::Options options) {
    check_url(options.url);
    if (options.pool_size == 0) {
        throw UsageError("pool_size must be at least 1");
    }
    check_duration("lock_timeout", options.lock_timeout, 0ms);
    check_duration("connect_timeout", options.connect_timeout, 1ms);
    check_duration("command_timeout", options.command_timeout, 1ms);
    check_duration("claim_timeout", options.claim_timeout, 1ms);
    if (options.schema.empty() || options.schema.find('\0') != std::string::npos) {
        throw UsageError(quote(options.schema) + " is not the name of a schema");
    }
    return options;
}

/// Adds to a count for as long as it lives.
class Counted {
public:
    Counted(std::atomic<int>& count, int step) noexcept : count_(count), step_(step) {
        count_ += step_;
    }
    Counted(const Counted&) = delete;
    Counted& operator=(const Counted&) = delete;
    ~Counted() { count_ -= step_; }

private:
    std::atomic<int>& count_;
    int step_;
};

/// The pools hold connections that are not yet open. Their borrower opens them.
Pool<Connection>::Open unopened(Findings& findings) {
    return [&findings](Wait& /*wait*/) { return std::make_unique<Connection>(findings); };
}

}  // namespace

Server::Lease::Lease(Server& server, const Context& context)
    : server_(server), connection_(server.borrow(context)) {
    if (connection_->lost()) {
        server_.reconnect(*connection_, &context, context.deadline());
    }
    server_.warn_of_overrides(connection_->backend(), context);
    const std::lock_guard lock(server_.mutex_);
    server_.borrowers_[&*connection_] = &context;
}

Server::Lease::~Lease() {
    {
        const std::lock_guard lock(server_.mutex_);
        server_.borrowers_.erase(&*connection_);
    }
    if (!connection_->reusable()) {
        connection_.discard();
    }
}

Server::Spare::Spare(Server& server, Job job, Deadline deadline)
    : server_(server),
      // The server ends an ask's wait at the deadline, and its answer comes a little later.
      deadline_(job == Job::asking ? after(spare_grace, deadline) : deadline),
      lease_(server.borrow(job, deadline)) {
    // The address of a server that takes no writes may have moved on to the new primary.
    if (lease_->lost() || (lease_->backend().read_only && job != Job::watching)) {
        is_new_ = true;
        server_.reconnect(*lease_, nullptr, deadline_);
    }
}

Server::Spare::~Spare() {
    if (!lease_->reusable()) {
        lease_.discard();
    }
}

bool Server::Spare::recover_from(const Error& error) {
    if (dynamic_cast<const ReadOnly*>(&error) != nullptr ||
        dynamic_cast<const Dropped*>(&error) != nullptr) {
        if (std::exchange(is_new_, true)) {
            lease_->close();
            return false;
        }
        server_.drop_connections();
        server_.reconnect(*lease_, nullptr, deadline_);
        return true;
    }
    try {
        if (lease_->status() == PQTRANS_INTRANS || lease_->status() == PQTRANS_INERROR) {
            TimeLimit waiter(after(spare_grace), server_.options_.command_timeout);
            lease_->command("ROLLBACK", waiter);
        }
    } catch (const Error&) {
        lease_->close();
    }
    return false;
}

Deadline Server::CommandLimit::check() {
    const auto until = TimeLimit::check();
    if (context_ != nullptr) {
        server_.give_up_if_silent(*context_, started_);
    }
    if (reused_ != nullptr && reused_->was_idle(started_) &&
        has_passed(started_ + quiet_before_probe)) {
        if (server_.answers(deadline(), probe_limit)) {
            throw Dropped("it stayed silent while a new one got an answer");
        }
        started_ = Clock::now();
    }
    return std::min(until, after(check_interval));
}

Server::Server(Postgres::Options options)
    : options_(checked(std::move(options))),
      connector_(options_.url, options_.connect_timeout),
      pool_(options_.pool_size, unopened(findings_)),
      for_recovery_(spares_per_job, unopened(findings_)),
      for_asking_(spares_per_job, unopened(findings_)),
      for_watching_(spares_per_job, unopened(findings_)) {}

Pool<Connection>::Lease Server::borrow(const Context& context) {
    findings_.outage.require_answer(
        [&](milliseconds limit) { return answers(context.deadline(), limit); });
    const Counted any(borrowing_, 1);
    const Counted with_locks(borrowing_with_locks_, context.alone() ? 0 : 1);
    Wait wait(context, options_.lock_timeout);
    return pool_.acquire(wait);
}

Pool<Connection>::Lease Server::borrow(Job job, Deadline deadline) {
    if (has_passed(after(spare_grace, deadline))) {
        throw Timeout("no time was left to ask the server");
    }
    Wait wait(deadline, options_.command_timeout);
    return (job == Job::recovery ? for_recovery_
            : job == Job::asking ? for_asking_
                                 : for_watching_)
        .acquire(wait);
}

void Server::reconnect(Connection& connection, const Context* context, Deadline deadline) {
    connection.close();
    CommandLimit waiter(*this, context, deadline, connector_.timeout());
    if (context == nullptr) {
        waiter.allow(spare_grace);
    }
    try {
        connection.open(connector_.connect(waiter), options_.lock_timeout, waiter);
    } catch (const NoAnswer&) {
        findings_.outage.suspect();
        throw;
    } catch (const Timeout&) {
        // Recovery's deadlines are too short to prove anything.
        if (context != nullptr) {
            findings_.outage.suspect();
        }
        throw;
    } catch (...) {
        connection.close();
        throw;
    }
}

void Server::drop_connections() noexcept {
    ++findings_.generation;
    for (auto* pool : {&pool_, &for_recovery_, &for_asking_, &for_watching_}) {
        pool->clear();
    }
}

/// Whether a new connection gets any answer within `limit`. A refusal is one too.
bool Server::answers(Deadline deadline, milliseconds limit) {
    try {
        TimeLimit waiter(deadline, limit);
        connector_.connect(waiter);
    } catch (const NoAnswer&) {
        return false;
    } catch (const ResourceError&) {
        findings_.note_answer();
        return true;
    }
    findings_.note_answer();
    return true;
}

void Server::give_up_if_silent(const Context& context, Deadline since) {
    const auto is_quiet = [&] {
        return has_passed(std::max(since, findings_.last_answer.load()) + quiet_before_probe);
    };
    const bool known = findings_.outage.confirmed();
    if (!(known ? has_passed(since + check_interval) : is_quiet()) || !context.in_transaction() ||
        context.status() == Status::committing ||
        !(pool_is_awaited_by(borrowing_with_locks_) || context.holds_up_others())) {
        return;
    }
    if (known || (!answers(context.deadline(), probe_limit) && is_quiet())) {
        findings_.outage.confirm();
        throw ResourceError(
            "the server has stopped answering, and others wait for this transaction's locks",
            "08006");
    }
}

bool Server::pool_is_awaited_by(const std::atomic<int>& borrowing) {
    const std::lock_guard lock(mutex_);
    return borrowing > 0 && borrowers_.size() >= options_.pool_size;
}

bool Server::has_several_leases() {
    const std::lock_guard lock(mutex_);
    return borrowers_.size() > 1;
}

void Server::refuse_own_blocker(int pid) {
    const std::lock_guard lock(mutex_);
    for (const auto& [connection, borrower] : borrowers_) {
        if (connection->pid() == pid && borrower->on_this_thread()) {
            throw SelfDeadlock("the statement waits for a lock that " + borrower->describe() +
                               " holds on this same thread");
        }
    }
}

void Server::note_schema_change() noexcept {
    ++findings_.schema_version;
    nothing_deferrable_until_ = Deadline{};
}

void Server::note_nothing_deferrable() noexcept {
    nothing_deferrable_until_ = after(deferrable_memory);
}

void Server::warn_of_overrides(const Backend& backend, const Context& context) {
    if (warned_.exchange(true)) {
        return;
    }
    if (names_another_encoding(options_.url)) {
        context.report(Error("the url's client_encoding is ignored: jtx's text is always UTF-8"));
    }
    if (backend.overrides_backslashes) {
        context.report(
            Error("standard_conforming_strings is off, but jtx turns it on for its connections: "
                  "a backslash is an escape only in E'...'"));
    }
}

}  // namespace jtx::detail::postgres
