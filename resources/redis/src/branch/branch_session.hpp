#pragma once

#include <cstdint>
#include <functional>
#include <initializer_list>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include <jtx/resource.hpp>

#include "state/database.hpp"

namespace jtx::detail::redis {

/// What a command does on the server, which decides whether it may be sent again.
enum class Sending { harmless, changes_data };

/// The session of one branch. It waits for keys that prepared branches hold, and for data.
class BranchSession {
public:
    BranchSession(Database& database, Context& context);

    [[nodiscard]] Session& operator*() const noexcept { return *session_; }
    [[nodiscard]] Session* operator->() const noexcept { return &*session_; }
    /// Whether the server became a replica during this transaction.
    [[nodiscard]] bool demoted() const noexcept {
        return demoted_ || database_.server().route().demotions() != demotions_;
    }
    /// Whether this branch has told others to stay away from a key that it waits for.
    [[nodiscard]] bool reserving() const noexcept { return !reserved_.empty(); }

    /// Connects, unless the server is silent and this transaction holds up others.
    void connect();
    /// Takes one round trip, and must be called through `when_free`.
    Answer run(Script script, std::span<const std::string_view> arguments, const Waiter& waiter);
    /// Connects, and repeats `attempt` until no prepared branch is in its way. Throws Conflict if
    /// a read has changed.
    Answer when_free(Sending sending, const std::function<Answer()>& attempt);
    /// Both together, for a script that may be sent again.
    Answer ask(Script script, std::initializer_list<std::string_view> arguments);

    /// Throws UsageError if waiting for data could hold up those who need another resource.
    void require_alone() const;
    /// Waits for data with the blocking command that `command` makes from a time limit. It returns
    /// false if the wait is over, and otherwise true, at the latest after a fraction of a second.
    bool block(Deadline until, const std::function<Words(std::chrono::milliseconds)>& command);

private:
    Answer try_once(Sending sending, const std::function<Answer()>& attempt);
    void reserve(const std::string& key);
    void release_reservations() noexcept;

    Database& database_;
    Context& context_;
    std::uint64_t demotions_;
    Server::Lease session_;
    bool demoted_ = false;
    std::vector<std::string> reserved_;
};

}  // namespace jtx::detail::redis
