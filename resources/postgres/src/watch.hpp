#pragma once

#include <exception>
#include <optional>
#include <string>
#include <vector>

#include "server.hpp"

namespace jtx::detail::postgres {

/// Watches one of the user's statements while it runs. From another connection, it finds out whom
/// a slow statement is waiting for, and cancels one that is past its deadline or cannot end.
class Watch final : public Waiter {
public:
    Watch(Server& server, Context& context, const Backend& backend);

    Deadline check() override;
    void explain_cancellation() override;

    /// Nobody wants the statement's result: it is cancelled unless it ends in a moment.
    void hurry() noexcept;
    /// After a Conflict: throws InDoubt if the cause is a branch that this program cannot settle.
    void explain_conflict();

private:
    void look();
    std::vector<Row> find_blockers();
    void cancel();

    Server& server_;
    Context& context_;
    const Backend& backend_;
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
