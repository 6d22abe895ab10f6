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
    return options;
}

}  // namespace

KnownIdentity::Snapshot KnownIdentity::current() const {
    const std::lock_guard lock(mutex_);
    return now_;
}

void KnownIdentity::learn(std::uint64_t epoch, Identity identity) {
    const std::lock_guard lock(mutex_);
    if (now_.epoch == epoch && !now_.identity) {
        now_.identity = identity;
    }
}

void KnownIdentity::forget(std::uint64_t epoch) {
    const std::lock_guard lock(mutex_);
    if (now_.epoch == epoch) {
        now_ = {.identity = std::nullopt, .epoch = epoch + 1};
    }
}

Server::Server(Redis::Options options)
    : options_(validated(std::move(options))),
      url_(Url::parse(options_.url)),
      state_key_(options_.key_prefix + "state"),
      endings_key_(options_.key_prefix + "endings"),
      transactions_(options_.pool_size, [this](Wait&) { return std::make_unique<Session>(*this); }),
      recovery_(options_.pool_size, [this](Wait&) { return std::make_unique<Session>(*this); }) {}

Server::Lease Server::lease(const Context& context) {
    Wait wait(context, options_.lock_timeout);
    auto session = transactions_.acquire(wait);
    session->connect(context.deadline());
    if (eviction_to_report_ && eviction_to_report_.exchange(false)) {
        context.report(ResourceError(
            url_.describe() + " has maxmemory-policy " + eviction_policy_ +
            ", so it may evict a prepared branch and lose half a transaction; set noeviction or "
            "a volatile- policy"));
    }
    return session;
}

Server::Lease Server::lease_for_recovery(Deadline deadline) {
    Wait wait(deadline, options_.command_timeout);
    auto session = recovery_.acquire(wait);
    session->connect(deadline);
    return session;
}

void Server::close() noexcept {
    transactions_.clear();
    recovery_.clear();
}

void Server::note_eviction(std::string_view policy) {
    // jtx's keys never expire, so the volatile- policies leave them alone.
    if (policy.starts_with("allkeys-")) {
        std::call_once(eviction_noted_, [&] {
            eviction_policy_ = policy;
            eviction_to_report_ = true;
        });
    }
}

Identity Server::identify(Deadline deadline) {
    for (;;) {
        const auto known = identity_.current();
        if (known.identity) {
            return *known.identity;
        }
        const auto answer = lease_for_recovery(deadline)->run(
            Script::identify, {to_string(Identity::random())}, deadline);
        identity_.learn(known.epoch, parse_identity(answer[0].text));
    }
}

Listing Server::list_prepared(Deadline deadline) {
    const auto session = lease_for_recovery(deadline);
    const auto answer = session->run(Script::list, {}, deadline);
    Listing listing;
    // A replica has its primary's identity, but may not yet have all of its branches.
    if (session->is_replica(deadline)) {
        return listing;
    }
    if (answer[0].kind != RedisReply::Kind::nil) {
        listing.identity = parse_identity(answer[0].text);
    }
    for (const auto& label : answer[1].elements) {
        listing.branches.push_back(PreparedBranch::parse(label.text));
    }
    return listing;
}

std::optional<BranchEnd> Server::finish(TransactionId transaction, Verdict verdict,
                                        Deadline deadline) {
    return finish_branch(*lease_for_recovery(deadline), transaction, verdict, Finisher::other,
                         deadline);
}

Identity Server::parse_identity(std::string_view text) const {
    if (const auto identity = Identity::parse(text)) {
        return *identity;
    }
    throw ResourceError("jtx's key " + quote(state_key_) + " in " + url_.describe() +
                        " is damaged: its identity is " + quote(text));
}

std::string describe_failure(std::string_view detail) {
    return "Redis applied all writes but those it refused, the first being " + quote(detail);
}

std::optional<BranchEnd> finish_branch(Session& session, TransactionId transaction, Verdict verdict,
                                       Finisher finisher, Deadline deadline) {
    const auto answer =
        session.run(Script::finish,
                    {to_string(transaction), verdict == Verdict::commit ? "commit" : "roll_back",
                     finisher == Finisher::owner ? "owner" : "other"},
                    deadline);
    if (answer.word.empty()) {
        return std::nullopt;
    }
    if (answer[0].text == "failed") {
        return BranchEnd{BranchState::failed, describe_failure(answer[1].text)};
    }
    return BranchEnd{answer[0].text == "committed" ? BranchState::committed
                                                   : BranchState::rolled_back};
}

}  // namespace jtx::detail::redis
