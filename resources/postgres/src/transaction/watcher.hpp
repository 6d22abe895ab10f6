#pragma once

#include <exception>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "connection/server.hpp"

namespace jtx::detail::postgres {

/// A transaction that waits for another resource sends this now and then. Watchers in any process
/// see it in pg_stat_activity.
inline constexpr std::string_view waits_elsewhere_sql = "/* jtx waits for another resource */";

/// Watches one of the user's statements while it runs. From another connection, it finds out whom
/// a slow statement is waiting for. It cancels one that is past its deadline or cannot end.
class Watcher final : public Waiter {
public:
    /// COMMIT and PREPARE can wait for rows too, through deferred constraints. The request's
    /// deadline does not cancel them; command_timeout bounds them.
    enum class Subject { statement, ending };

    Watcher(Server& server, Context& context, Connection& connection,
            Subject subject = Subject::statement);

    Deadline check() override;
    void explain_cancellation() override;

    /// Nobody wants the statement's result: it is cancelled unless it ends in a moment.
    void cancel_soon() noexcept;
    /// Throws InDoubt if `conflict` is a wait for a branch that this program cannot settle.
    void explain_conflict(const Conflict& conflict);

private:
    [[nodiscard]] Deadline deadline() const noexcept;
    void look();
    std::vector<Row> find_blockers();
    void give_way_in_cycle(const std::string& waited_elsewhere);
    Deadline cancel();

    Server& server_;
    Context& context_;
    Connection& connection_;
    Deadline started_ = Clock::now();
    std::optional<TimeLimit> ending_limit_;
    std::chrono::milliseconds interval_;
    Deadline next_look_;
    bool unwanted_ = false;
    /// Why the statement was cancelled.
    std::exception_ptr reason_;
    Deadline cancelled_by_{};
    /// Set while the statement seems to be in a cycle. That is proven if the blocker goes on saying
    /// that it waits elsewhere.
    struct Cycle {
        std::string waited_elsewhere;
        Deadline proven_at;
    };
    std::optional<Cycle> cycle_;
    std::optional<Wait> lock_wait_;
    /// The prepared branch that held the statement up at the last look.
    std::optional<PreparedBranch> holder_;
    std::optional<Wait> holder_wait_;
};

}  // namespace jtx::detail::postgres
