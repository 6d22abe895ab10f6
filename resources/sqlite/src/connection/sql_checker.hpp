#pragma once

#include <chrono>
#include <exception>
#include <optional>
#include <string>
#include <string_view>

#include <jtx/resource.hpp>

#include "platform/fork_safety.hpp"
#include "locks/lock_waiter.hpp"

struct sqlite3_mutex;
struct sqlite3_stmt;

namespace jtx::detail::sqlite {

/// Whose SQL a connection is running.
enum class Caller {
    native,     ///< A user's, through database(): it has passed no check.
    operation,  ///< A user's, through Access: the core has let it in.
    jtx,        ///< The resource's own: never refused, and never interrupted.
};

/// SQLite's hooks on one connection. They keep users' SQL inside its transaction and its deadline.
/// The connection's mutex protects the state: SQLite holds it in a hook, and so does a Call.
class Guard {
public:
    /// Holds the connection for one caller. Locks are waited for under `wait`, if one is given.
    class Call {
    public:
        Call(Guard& guard, Caller caller, Wait* wait = nullptr) noexcept;
        Call(const Call&) = delete;
        Call& operator=(const Call&) = delete;
        ~Call();

    private:
        Guard& guard_;
        Caller outer_caller_;
        Wait* outer_wait_;
    };

    Guard(sqlite3* connection, DatabaseFile& file, std::chrono::milliseconds lock_timeout);
    Guard(const Guard&) = delete;
    Guard& operator=(const Guard&) = delete;
    ~Guard();

    /// Sets the hooks, over any that a user has set. This expires all prepared statements.
    void install() noexcept;
    /// Says which journal mode the connection has, and must keep.
    void expect_journal_mode(std::string mode);
    [[nodiscard]] bool wal() const noexcept { return wal_; }
    [[nodiscard]] LockWaiter& waiter() noexcept { return waiter_; }

    /// These need a Call. Between `lend` and `take_back` the connection serves `context`.
    void lend(Context& context);
    void take_back() noexcept;
    /// Lets native calls in until `take_back`.
    void expose();
    /// Has native statements checked again before they next run.
    void recheck() noexcept;
    [[nodiscard]] bool exposed() const noexcept { return exposure_.has_value(); }
    /// Whether a native statement that writes has run since `lend`.
    [[nodiscard]] bool wrote_natively() const noexcept { return wrote_natively_; }
    /// Whether a user has changed a setting, which the next borrower must not inherit.
    [[nodiscard]] bool reconfigured() const noexcept { return reconfigured_; }
    /// Whether a statement that writes to an attached database was ever prepared.
    [[nodiscard]] bool writes_attachments() const noexcept { return writes_attachments_; }
    /// Why a hook last made SQLite fail, if one did. Asking clears it.
    std::exception_ptr take_refusal() noexcept;

private:
    void set_authorizer() noexcept;
    template <class Check>
    bool passes(Check&& check) noexcept;

    void authorize(int action, std::string_view subject, const char* argument);
    void authorize_pragma(std::string_view name, std::string_view value);
    void admit_native(bool writing) const;
    void check_deadline() const;
    void check_commit();
    void wait_for_lock(int tries);
    void on_statement(sqlite3_stmt* statement) noexcept;
    void on_rollback() noexcept;

    sqlite3* connection_;
    sqlite3_mutex* mutex_;
    DatabaseFile& file_;
    std::chrono::milliseconds lock_timeout_;
    LockWaiter waiter_;
    std::string journal_mode_;
    bool wal_ = false;

    Context* context_ = nullptr;
    Caller caller_ = Caller::native;
    Wait* wait_ = nullptr;
    std::optional<Wait> own_wait_;
    std::exception_ptr refusal_;
    std::optional<ExpireOnFork> exposure_;
    bool wrote_natively_ = false;
    /// The running statement is past its own commit, so stopping it would hide a write.
    bool statement_commits_ = false;
    bool reconfigured_ = false;
    bool writes_attachments_ = false;
};

/// The error for a write in a read-only request.
ReadOnly write_refused();

}  // namespace jtx::detail::sqlite
