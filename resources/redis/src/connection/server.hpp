#pragma once

#include <atomic>
#include <cstdint>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>

#include <jtx/pool.hpp>
#include <jtx/redis.hpp>

#include "connection/session.hpp"
#include "wire/url.hpp"

namespace jtx::detail::redis {

/// The server's identity as this process last saw it. A server that comes back empty has lost its
/// identity; that ends an epoch. Within one epoch, everybody is told the same identity.
class KnownIdentity {
public:
    struct Snapshot {
        std::optional<Identity> identity;
        std::uint64_t epoch = 0;
    };

    [[nodiscard]] Snapshot current() const;
    /// Takes `identity`, unless `epoch` has one or has ended.
    void learn(std::uint64_t epoch, Identity identity);
    /// Ends `epoch`, if it has not ended yet.
    void forget(std::uint64_t epoch);

private:
    mutable std::mutex mutex_;
    Snapshot now_;
};

/// What all branches of one Redis resource share, and its part in recovery.
class Server {
public:
    using Lease = Pool<Session>::Lease;

    explicit Server(Redis::Options options);

    [[nodiscard]] const Redis::Options& options() const noexcept { return options_; }
    [[nodiscard]] const Url& url() const noexcept { return url_; }
    [[nodiscard]] const std::string& state_key() const noexcept { return state_key_; }
    [[nodiscard]] const std::string& endings_key() const noexcept { return endings_key_; }
    [[nodiscard]] KnownIdentity& identity() noexcept { return identity_; }

    /// A connected session, for the length of a transaction.
    Lease lease(const Context& context);
    void close() noexcept;
    /// Takes note of the server's maxmemory-policy, for the next transaction to report.
    void note_eviction(std::string_view policy);

    Identity identify(Deadline deadline);
    Listing list_prepared(Deadline deadline);
    std::optional<BranchEnd> finish(TransactionId transaction, Verdict verdict, Deadline deadline);

private:
    Lease lease_for_recovery(Deadline deadline);
    [[nodiscard]] Identity parse_identity(std::string_view text) const;

    Redis::Options options_;
    Url url_;
    std::string state_key_;
    std::string endings_key_;
    KnownIdentity identity_;
    std::once_flag eviction_noted_;
    std::string eviction_policy_;
    std::atomic<bool> eviction_to_report_ = false;
    Pool<Session> transactions_;
    Pool<Session> recovery_;
};

/// The message for a script's `detail` of a write that failed.
std::string describe_failure(std::string_view detail);

/// Who ends a prepared branch.
enum class Finisher { owner, other };

/// Ends a prepared branch. If it is gone, its owner learns how somebody else ended it.
std::optional<BranchEnd> finish_branch(Session& session, TransactionId transaction, Verdict verdict,
                                       Finisher finisher, Deadline deadline);

}  // namespace jtx::detail::redis
