#pragma once

#include <array>
#include <exception>
#include <memory>
#include <span>
#include <string>
#include <string_view>

#include <jtx/sqlite.hpp>

#include "locks/database_file.hpp"
#include "connection/sql_checker.hpp"
#include "connection/native_handle.hpp"
#include "sql/statement.hpp"

namespace jtx::detail::sqlite {

/// What the connections of one resource are opened from.
struct Source {
    Sqlite::Options options;
    std::shared_ptr<DatabaseFile> file;
    SpareDatabases spares{};
};

/// The statements that begin and end transactions.
enum class Control {
    begin_writing,
    begin_reading,
    take_snapshot,
    commit,
    rollback,
    savepoint,
    release,
    rollback_to,
};

/// One guarded connection. Use it only under a Guard::Call. Its functions throw jtx errors.
class Connection {
public:
    enum class Purpose {
        transactions,  ///< Set up as the options say.
        recovery,      ///< Creates no file, and changes nothing in it by opening.
    };

    Connection(Source& source, Purpose purpose, Wait& wait);

    [[nodiscard]] sqlite3* get() const noexcept { return handle_.get(); }
    [[nodiscard]] SQLite::Database& database() noexcept { return handle_.database(); }
    [[nodiscard]] Guard& guard() noexcept { return guard_; }
    [[nodiscard]] bool in_transaction() const noexcept;
    /// For the pool: a connection that is not fit for reuse is never put back.
    [[nodiscard]] static bool healthy() noexcept { return true; }

    /// Runs a pragma, and returns its value.
    std::string pragma(const std::string& text);
    [[nodiscard]] bool enforces_foreign_keys() const noexcept;
    void enforce_foreign_keys(bool on) noexcept;

    /// The statement for `sql`, which must hold exactly one, from the cache if it is there.
    std::shared_ptr<Statement> prepare(std::string_view sql);
    /// Prepares the first statement of `sql`, and removes it from there. A NUL must follow `sql`:
    /// without one, SQLite would copy all the rest of a script for each statement.
    std::shared_ptr<Statement> prepare_first(std::string_view& sql);
    /// Advances to the next row, or returns false at the end.
    bool step(Statement& statement);

    /// Runs the resource's own SQL, and passes each row to `on_row`.
    template <class OnRow>
    void for_each_row(std::string_view sql, std::initializer_list<SqlValue> values,
                      OnRow&& on_row) {
        const auto statement = prepare_own(sql);
        const ResetOnExit reset(*statement);
        statement->bind(values, Statement::Bytes::borrowed);
        while (step(*statement)) {
            on_row(statement->row());
        }
    }
    void run(std::string_view sql, std::initializer_list<SqlValue> values = {});
    void run(Control control);

    /// Begins a transaction that holds the write lock. The caller has been through the gate.
    void begin_writing(Wait& wait);
    /// Throws OutcomeUnknown or PartialCommit if it fails and may have left something committed.
    void commit();
    /// Syncs what has been committed, by anyone and under any setting.
    void sync();
    /// Makes the latest commit durable, if the connection's settings have not. Throws
    /// OutcomeUnknown.
    void harden_commit();

    /// Throws the error for a call on the connection that returned `result`.
    [[noreturn]] void fail(int result);

private:
    void set_journal_mode(std::string_view mode, Wait& wait);
    void run_hook(const std::function<void(SQLite::Database&)>& hook);
    std::shared_ptr<Statement> prepare_own(std::string_view sql);

    DatabaseFile& file_;
    NativeHandle handle_;
    Guard guard_;
    // Apart, so that a user's "COMMIT" never finds a statement that the authorizer has passed.
    StatementCache users_statements_;
    StatementCache own_statements_;
    std::array<std::shared_ptr<Statement>, 8> controls_;
    bool commits_durably_ = false;
};

/// Whether a commit that failed with this extended result code may have happened all the same.
bool may_have_committed(int result) noexcept;

/// Calls `commit`, and turns a failure that leaves its outcome open into OutcomeUnknown.
template <class Commit>
void as_commit(Commit&& commit) {
    try {
        commit();
    } catch (const ResourceError& error) {
        if (may_have_committed(error.code())) {
            throw OutcomeUnknown("the commit failed midway: " + std::string(error.message()), {},
                                 std::current_exception());
        }
        throw;
    }
}

}  // namespace jtx::detail::sqlite
