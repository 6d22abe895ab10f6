#pragma once

#include <array>
#include <memory>
#include <string>
#include <string_view>

#include "connection/native_handle.hpp"
#include "connection/source.hpp"
#include "connection/sql_checker.hpp"
#include "sql/statement.hpp"

namespace jtx::detail::sqlite {

/// The statements that begin and end transactions.
enum class Control {
    begin_writing,
    begin_deferred,
    take_snapshot,
    commit,
    rollback,
    savepoint,
    release,
    rollback_to,
};

/// One connection with its hooks and prepared statements. Use it only under a SqlChecker::Call.
/// Its functions throw jtx errors.
class Connection {
public:
    enum class Purpose {
        transactions,  ///< `open_for_transactions` sets it up as the options say.
        recovery,      ///< Creates no file, and changes nothing in it by opening.
    };

    /// What is known of how the connection's commits reach the disk.
    struct Durability {
        /// Whether SQLite itself syncs all that a commit needs.
        bool syncs_commits = false;
        /// Whether it keeps all other connections out, and so may have no WAL index to read.
        bool exclusive = false;
        /// Whether a commit of this connection has written the WAL before it again.
        bool has_rewritten_wal = false;
    };

    Connection(Source& source, Purpose purpose);

    [[nodiscard]] sqlite3* get() const noexcept { return handle_.get(); }
    [[nodiscard]] SQLite::Database& database() noexcept { return handle_.database(); }
    [[nodiscard]] DatabaseFile& file() const noexcept { return file_; }
    [[nodiscard]] SqlChecker& checker() noexcept { return checker_; }
    [[nodiscard]] Durability& durability() noexcept { return durability_; }
    [[nodiscard]] bool in_transaction() const noexcept;
    /// For the pool. Recovery must see a file that has taken the place of the one that it opened.
    [[nodiscard]] bool healthy() const noexcept;

    /// Runs a pragma, and returns its value.
    std::string pragma(const std::string& text);
    /// Unlike the pragma, this works inside a transaction too.
    void enforce_foreign_keys(bool on) noexcept;

    /// The statement for a user's `sql` if it is in the cache, and else null.
    std::shared_ptr<Statement> find_cached(std::string_view sql);
    /// Prepares `sql`, which must hold exactly one statement, and keeps it in the cache.
    std::shared_ptr<Statement> prepare(std::string_view sql);
    /// Prepares the first statement of `sql`, and removes it from there. A NUL must follow `sql`:
    /// without one, SQLite would copy all the rest of a script for each statement.
    std::shared_ptr<Statement> prepare_first(std::string_view& sql);
    /// The same for a statement that is a Command. It is only parsed, since a pragma would act as
    /// soon as it is prepared.
    Command parse_first(std::string_view& sql);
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
    /// Begins a transaction that takes each lock when it needs it.
    void begin_deferred();
    /// Ends the transaction, if there still is one. A failure shows in `in_transaction`.
    void roll_back() noexcept;

    /// Throws the error for a call on the connection that returned `result`.
    [[noreturn]] void fail(int result);

private:
    std::shared_ptr<Statement> prepare_own(std::string_view sql);

    DatabaseFile& file_;
    Purpose purpose_;
    NativeHandle handle_;
    SqlChecker checker_;
    Durability durability_;
    // They are apart so that a user's "COMMIT" never finds one that the authorizer has passed.
    StatementCache users_statements_;
    StatementCache own_statements_;
    std::array<std::shared_ptr<Statement>, 8> controls_;
};

/// The primary result code within an extended one.
constexpr int primary(int result) noexcept {
    return result & 0xFF;
}

/// Throws UsageError if `rest`, which follows a statement, holds another.
void require_end_of_sql(std::string_view rest);

}  // namespace jtx::detail::sqlite
