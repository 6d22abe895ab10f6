#pragma once

#include <exception>
#include <optional>
#include <string>
#include <vector>

#include "connection/server.hpp"

namespace jtx::detail::postgres {

/// Watches one of the user's statements while it runs. From another connection, it finds out whom
/// a slow statement is waiting for, and cancels one that is past its deadline or cannot end.
class Watch final : public Waiter {
public:
    /// COMMIT and PREPARE can wait for rows too, through deferred constraints. The request's
    /// deadline does not cancel them; command_timeout bounds them.
    enum class Subject { statement, ending };

    Watch(Server& server, Context& context, const Backend& backend,
          Subject subject = Subject::statement);

    Deadline check() override;
    void explain_cancellation() override;

    /// Nobody wants the statement's result: it is cancelled unless it ends in a moment.
    void hurry() noexcept;
    /// Throws InDoubt if `conflict` is a wait for a branch that this program cannot settle.
    void explain_conflict(const Conflict& conflict);

private:
    [[nodiscard]] Deadline deadline() const noexcept;
    void look();
    std::vector<Row> find_blockers();
    void cancel();

    Server& server_;
    Context& context_;
    const Backend& backend_;
    std::optional<Limit> ending_limit_;
    std::chrono::milliseconds interval_;
    Deadline next_look_;
    bool unwanted_ = false;
    /// Why the statement was cancelled.
    std::exception_ptr reason_;
    /// The prepared branch that held the statement up at the last look.
    std::optional<PreparedBranch> holder_;
    std::optional<Wait> holder_wait_;
};

}  // namespace jtx::detail::postgres
