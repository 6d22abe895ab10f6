#include "state/database.hpp"

#include <array>
#include <utility>

#include "command/refusal.hpp"
#include "support/platform/sleep.hpp"

namespace jtx::detail::redis {

Database::Database(const Redis::Options& options)
    : server_(options,
              [this](Session& session, const TimeLimit& limit) { greet(session, limit); }) {}

void Database::greet(Session& session, const TimeLimit& limit) {
    const auto expected = identity_.known();
    note_eviction(session.greeting().eviction_policy);
    const auto stored = identity_.parse(read_state_once_loaded(session, limit));
    scripts_.load(session, limit);
    identity_.confirm(session, expected, stored, limit);
}

// A server that has just restarted listens before it has loaded its data. Like a silent one, it
// gets only the usual allowance from transactions that hold up others, and all of them share that.
RedisReply Database::read_state_once_loaded(Session& session, const TimeLimit& limit) {
    for (const auto pause = std::chrono::milliseconds(10);; sleep_for(pause)) {
        auto state = std::move(session.call_all({identity_.read_command()}, limit).front());
        if (!is_error(state, "LOADING")) {
            loaded_by_ = no_deadline;
            return state;
        }
        auto unset = no_deadline;
        loaded_by_.compare_exchange_strong(unset, after(usual_allowance));
        if (Clock::now() + 2 * pause >= limit.end() ||
            (has_passed(loaded_by_) && limit.holds_up_others())) {
            return state;
        }
    }
}

// jtx's keys never expire, so the volatile- policies leave them alone. A user who may not ask for
// INFO goes without the warning.
void Database::note_eviction(const std::string& policy) {
    if (policy.starts_with("allkeys-")) {
        std::call_once(eviction_noted_, [&] {
            eviction_policy_ = policy;
            eviction_to_report_ = true;
        });
    }
}

Server::Lease Database::lease(const Context& context) {
    auto session = server_.lease(context);
    if (eviction_to_report_ && eviction_to_report_.exchange(false)) {
        context.report(ResourceError(
            server_.url().describe() + " has maxmemory-policy " + eviction_policy_ +
            ", so it may evict a prepared branch and lose half a transaction; set noeviction or "
            "a volatile- policy"));
    }
    return session;
}

Listing Database::list_prepared(Deadline deadline) {
    return server_.for_recovery(deadline,
                                [&](Session& session) { return list_prepared(session, deadline); });
}

Listing Database::list_prepared(Session& session, Deadline deadline) {
    const auto limit = server_.command_limit(deadline);
    const auto answer = scripts_.run(session, Script::list, {}, limit);
    Listing listing;
    // A replica has its primary's identity, but may not yet have all of its branches. Where the url
    // has led to a primary before, the failure makes recovery come back.
    if (session.is_replica(limit)) {
        if (server_.route().has_met_primary()) {
            throw ResourceError(session.server() + " has become a replica", "READONLY");
        }
        return listing;
    }
    listing.identity = identity_.valid(session, identity_.parse(answer[0]), limit);
    for (const auto& label : answer[1].elements) {
        listing.branches.push_back(PreparedBranch::parse(label.text));
    }
    replicate_all(session, deadline);
    return listing;
}

// The server waits only for what this connection has written, so it writes something first.
void Database::replicate_all(Session& session, Deadline deadline) const {
    if (server_.options().wait_for_replicas > 0 &&
        scripts_.run(session, Script::touch, {}, server_.command_limit(deadline)).word == "ok") {
        session.await_replicas(deadline);
    }
}

std::optional<BranchEnd> Database::finish_for_recovery(TransactionId transaction, Verdict verdict,
                                                       Deadline deadline) {
    return server_.for_recovery(deadline, [&](Session& session) {
        auto end = finish(session, transaction, verdict, Finisher::other, deadline);
        if (verdict == Verdict::commit) {
            replicate_all(session, deadline);
        }
        return end;
    });
}

std::optional<BranchEnd> Database::finish(Session& session, TransactionId transaction,
                                          Verdict verdict, Finisher finisher,
                                          const Waiter& waiter) {
    const auto answer =
        scripts_.run(session, Script::finish,
                     {to_string(transaction), verdict == Verdict::commit ? "commit" : "roll_back",
                      finisher == Finisher::owner ? "owner" : "other"},
                     server_.command_limit(waiter));
    if (answer.word.empty()) {
        return std::nullopt;
    }
    if (answer[0].text == "failed") {
        return BranchEnd{BranchState::failed, describe_failure(answer[1].text)};
    }
    return BranchEnd{answer[0].text == "committed" ? BranchState::committed
                                                   : BranchState::rolled_back};
}

void Database::owe_finish(TransactionId transaction) {
    const std::lock_guard lock(owed_mutex_);
    owed_.push_back(transaction);
    owes_ = true;
}

void Database::finish_owed(Session& session, const Context& context) {
    if (!owes_) {
        return;
    }
    std::unique_lock lock(owed_mutex_);
    while (!owed_.empty()) {
        const auto transaction = owed_.front();
        lock.unlock();
        try {
            const auto end =
                finish(session, transaction, Verdict::commit, Finisher::owner, context);
            if (end && end->state == BranchState::failed) {
                context.report(PartialCommit("the pending transaction " + to_string(transaction) +
                                             " has ended: " + end->detail));
            }
        } catch (const ResourceError&) {
            // A branch that a working server refuses to finish is left to recovery.
            if (!session.healthy()) {
                throw;
            }
        }
        lock.lock();
        std::erase(owed_, transaction);
    }
    owes_ = false;
}

void Database::roll_back_unanswered(Session& session, TransactionId transaction) const {
    const auto id = to_string(transaction);
    scripts_.finish_unanswered(session, std::array<std::string_view, 3>{id, "roll_back", "owner"});
}

// A server that cannot write its data to disk refuses every script that may write. Until it can, a
// finish that it has applied could be lost while the prepared branch is not.
void Database::flush(Deadline deadline) {
    server_.for_recovery(deadline, [&](Session& session) {
        scripts_.run(session, Script::check_writable, {}, server_.command_limit(deadline));
    });
}

std::string describe_failure(std::string_view detail) {
    return "Redis applied all writes but those it refused, the first being " + quote(detail);
}

}  // namespace jtx::detail::redis
