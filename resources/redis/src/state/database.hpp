#pragma once

#include <atomic>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "connection/server.hpp"
#include "state/identity.hpp"
#include "state/script_runner.hpp"

namespace jtx::detail::redis {

/// Who ends a prepared branch.
enum class Finisher { owner, other };

/// What all branches of one Redis resource share, and its part in recovery.
class Database {
public:
    explicit Database(const Redis::Options& options);

    [[nodiscard]] Server& server() noexcept { return server_; }
    [[nodiscard]] const ScriptRunner& scripts() const noexcept { return scripts_; }
    [[nodiscard]] DatabaseIdentity& identity() noexcept { return identity_; }

    /// A connected session, for the length of a transaction.
    Server::Lease lease(const Context& context);
    Listing list_prepared(Deadline deadline);
    /// Ends a prepared branch. If it is gone, its owner learns how somebody else ended it.
    std::optional<BranchEnd> finish(Session& session, TransactionId transaction, Verdict verdict,
                                    Finisher finisher, const Waiter& waiter);
    std::optional<BranchEnd> finish_for_recovery(TransactionId transaction, Verdict verdict,
                                                 Deadline deadline);
    /// Notes a committed branch of this process that could not be finished.
    void owe_finish(TransactionId transaction);
    /// Finishes those branches, so that no later write of this process gets ahead of them.
    void finish_owed(Session& session, const Context& context);
    /// Sends a rollback behind a prepare that is unanswered, and waits for neither.
    void roll_back_unanswered(Session& session, TransactionId transaction) const;
    void flush(Deadline deadline);

private:
    void greet(Session& session, const TimeLimit& limit);
    RedisReply read_state_once_loaded(Session& session, const TimeLimit& limit);
    void note_eviction(const std::string& policy);
    Listing list_prepared(Session& session, Deadline deadline);
    /// Waits until the replicas have every finish so far. A listing and a finish do so on their own
    /// connection, since a later `flush` could reach a promoted server that lacks the finish.
    void replicate_all(Session& session, Deadline deadline) const;

    Server server_;
    ScriptRunner scripts_{server_};
    DatabaseIdentity identity_{server_, scripts_};
    /// While the server loads its data: when its allowance ends.
    std::atomic<Deadline> loaded_by_ = no_deadline;
    std::once_flag eviction_noted_;
    std::string eviction_policy_;
    std::atomic<bool> eviction_to_report_ = false;
    std::mutex owed_mutex_;
    std::vector<TransactionId> owed_;
    std::atomic<bool> owes_ = false;
};

/// The message for a script's `detail` of a write that failed.
std::string describe_failure(std::string_view detail);

}  // namespace jtx::detail::redis
