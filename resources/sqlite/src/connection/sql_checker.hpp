#pragma once

#include <chrono>
#include <cstdint>
#include <exception>
#include <functional>
#include <optional>
#include <string>
#include <string_view>

#include <jtx/resource.hpp>

#include "connection/source.hpp"
#include "locks/lock_waiter.hpp"
#include "sql/actions.hpp"
#include "sql/statement.hpp"
#include "support/platform/fork.hpp"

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
class SqlChecker {
public:
    /// Holds the connection for one caller. Locks are waited for under `wait`, if one is given.
    class Call {
    public:
        Call(SqlChecker& checker, Caller caller, Wait* wait = nullptr) noexcept;
        Call(const Call&) = delete;
        Call& operator=(const Call&) = delete;
        ~Call();

    private:
        SqlChecker& checker_;
        Caller outer_caller_;
        Wait* outer_wait_;
    };

    /// How often the hooks have seen each thing. Only differences mean something.
    struct Counts {
        std::uint32_t progress_calls = 0;
        /// Commits that an SQL function began in a statement that only reads.
        std::uint32_t commits_behind_reads = 0;
        /// Writes in a read-only request, whose refusal an SQL function may have swallowed.
        std::uint32_t refused_writes = 0;
    };

    SqlChecker(sqlite3* connection, Source& source);
    SqlChecker(const SqlChecker&) = delete;
    SqlChecker& operator=(const SqlChecker&) = delete;
    ~SqlChecker();

    /// Sets the hooks, over any that a user has set. This expires all prepared statements.
    /// Returns the name of the commit or rollback hook if that was a user's, and else nothing.
    std::string_view install() noexcept;
    /// Says which journal mode the connection has, and must keep.
    void expect_journal_mode(std::string mode);
    [[nodiscard]] bool wal() const noexcept { return wal_; }
    [[nodiscard]] LockWaiter& waiter() noexcept { return waiter_; }
    /// Whether the pragma asks for a journal mode that the connection may not take.
    [[nodiscard]] bool changes_journal_mode(const Command& pragma) const;

    /// A busy timeout that a user sets becomes the connection's lock timeout. Setting it replaces
    /// the busy handler, which `take_back_busy_handler` undoes.
    [[nodiscard]] std::chrono::milliseconds lock_timeout() const noexcept { return lock_timeout_; }
    void set_lock_timeout(int milliseconds) noexcept;
    void take_back_busy_handler() noexcept;

    /// These need a Call. Between `lend` and `take_back` the connection serves `context`.
    void lend(Context& context);
    void take_back() noexcept;
    /// Lets native calls in until `take_back`.
    void expose();
    /// Has native statements checked again before they next run.
    void recheck() noexcept;
    [[nodiscard]] bool exposed() const noexcept { return exposure_.has_value(); }
    /// Whether a native statement or an SQL function has written since `lend`.
    [[nodiscard]] bool wrote_unannounced() const noexcept { return wrote_unannounced_; }
    /// Says that the borrower has changed a setting, which the next one must not inherit.
    void note_setting(const Command& pragma);
    [[nodiscard]] bool reconfigured() const noexcept { return reconfigured_; }
    [[nodiscard]] bool changed_synchronous() const noexcept { return changed_synchronous_; }
    [[nodiscard]] const Counts& counts() const noexcept { return counts_; }
    /// Why a hook last made SQLite fail, if one did. Asking clears it.
    std::exception_ptr take_refusal() noexcept;

    /// The statement of Access that SQLite is stepping, if there is one.
    const Statement* running = nullptr;
    /// Gets the databases to which a user's SQL writes, while it is prepared.
    WrittenDatabases written;
    /// While it is set, a Command for which it returns false is parsed and does nothing.
    std::function<bool(const Command&)> filter;
    /// Whether the borrower is a step of a migration. `take_back` clears it.
    bool in_migration = false;
    /// Whether `on_connect` has set a trace callback, which `expose` replaces for good.
    bool has_users_trace = false;

private:
    void set_authorizer() noexcept;
    void set_busy_handler() noexcept;
    void set_progress_handler(int instructions) noexcept;
    template <class Check>
    bool passes(Check&& check) noexcept;

    int authorize(const Action& action);
    void authorize_access(const Action& action);
    void authorize_control(const Action& action) const;
    void authorize_pragma(const Command& pragma);
    [[nodiscard]] bool is_behind_a_read() const noexcept;
    void admit_native(bool writing) const;
    void check_progress();
    void check_commit();
    void wait_for_lock(int tries);
    void on_statement(sqlite3_stmt* statement) noexcept;
    void on_rollback() noexcept;

    sqlite3* connection_;
    sqlite3_mutex* mutex_;
    DatabaseFile& file_;
    OuterSettings& outer_settings_;
    std::chrono::milliseconds lock_timeout_;
    LockWaiter waiter_;
    std::string journal_mode_;
    bool wal_ = false;

    Context* context_ = nullptr;
    Caller caller_ = Caller::native;
    Wait* wait_ = nullptr;
    std::optional<Wait> own_wait_;
    std::exception_ptr refusal_;
    std::optional<InChildOfFork> exposure_;
    bool wrote_unannounced_ = false;
    /// The running statement is past its own commit, so stopping it would hide a write.
    bool statement_commits_ = false;
    bool reconfigured_ = false;
    bool changed_synchronous_ = false;
    bool busy_handler_replaced_ = false;
    /// Whether each instruction is checked for a blob that is opened for writing.
    bool watches_blobs_ = false;
    sqlite3_stmt* permitted_blob_ = nullptr;
    Counts counts_;
};

bool enforces_foreign_keys(sqlite3* connection) noexcept;

/// The error for a write in a read-only request.
ReadOnly write_refused();

}  // namespace jtx::detail::sqlite
