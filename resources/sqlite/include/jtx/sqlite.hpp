#pragma once

#include <chrono>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>
#include <vector>

#include <SQLiteCpp/SQLiteCpp.h>

#include <jtx/resource.hpp>
#include <jtx/sql.hpp>
#include <jtx/transaction.hpp>

namespace jtx {

namespace detail::sqlite {
class Migrator;
class SqliteBranch;
struct Shared;
}  // namespace detail::sqlite

/// A SQLite database. It has savepoints and, unless it is in memory, keeps decisions.
/// Every transaction is serializable.
class Sqlite final : public Resource {
public:
    enum class JournalMode {
        wal,        ///< Readers and the writer do not wait for each other.
        rollback,   ///< SQLite's DELETE mode.
        unchanged,  ///< Whatever the file has, or `on_connect` sets.
    };

    /// The values of `PRAGMA synchronous`.
    enum class Synchronous { off, normal, full, extra };

    struct Options {
        /// The database file, or ":memory:" for a database that lasts as long as the resource.
        std::filesystem::path path{};
        std::size_t pool_size = 8;
        /// How long to wait for a lock or a connection before throwing Conflict.
        std::chrono::milliseconds lock_timeout = std::chrono::seconds(5);
        JournalMode journal_mode = JournalMode::wal;
        Synchronous synchronous = Synchronous::full;
        bool foreign_keys = true;
        /// Whether a missing file is created, with the folders above it.
        bool create = true;
        /// How many prepared statements each connection keeps.
        std::size_t statement_cache_size = 64;
        /// Runs on each new connection but recovery's, after the settings above, on any thread.
        std::function<void(SQLite::Database&)> on_connect{};
        /// Lets writers share syncs of the WAL, outside the write lock. A commit still returns only
        /// once it is durable, whatever `synchronous` says, but others can read it just before.
        bool group_commit = false;
    };

    /// The database within one request. SqlAccess has `execute` and the queries, whose parameters
    /// are written `?`, `$1` or `:name`. SQL that begins or ends a transaction or savepoint is a
    /// UsageError.
    class Access : public SqlAccess<Access> {
    public:
        explicit Access(BranchRef<detail::sqlite::SqliteBranch> branch) noexcept
            : branch_(std::move(branch)) {}

        /// Runs several statements without parameters. If one fails, none has any effect. The one
        /// exception is a script outside a transaction that needs a commit in its middle, as for
        /// VACUUM: a failure after that is a PartialCommit.
        void execute_script(std::string_view sql) const;
        /// The rowid that the connection's latest successful INSERT gave its row.
        [[nodiscard]] std::int64_t last_insert_id() const;
        /// The transaction's connection, for SQLiteCpp code. What `execute` would refuse throws
        /// SQLite::Exception there, as does any use of it or its statements after the end.
        [[nodiscard]] SQLite::Database& database() const;

    private:
        friend class SqlAccess<Access>;
        friend class detail::sqlite::Migrator;
        static std::vector<std::string_view> find_parameters(std::string_view sql);
        std::int64_t run(std::string_view sql, std::span<const SqlValue> parameters) const;
        [[nodiscard]] std::unique_ptr<SqlCursor> open(std::string_view sql,
                                                      std::span<const SqlValue> parameters) const;

        BranchRef<detail::sqlite::SqliteBranch> branch_;
    };

    /// Opens nothing. Throws UsageError for options that cannot work.
    explicit Sqlite(Options options);
    ~Sqlite() override;

private:
    friend class detail::sqlite::Migrator;

    std::unique_ptr<Branch> begin(Context& context) override;
    [[nodiscard]] Traits traits() const override;
    void close() override;
    void repair(Deadline deadline) override;

    Identity identify(Deadline deadline) override;
    std::optional<Identity> stored_identity(Deadline deadline) override;
    std::vector<Decision> list_decisions(Deadline deadline) override;
    std::optional<Decision> ask(TransactionId transaction, Identity decider,
                                Deadline deadline) override;
    void forget(std::span<const TransactionId> transactions, Deadline deadline) override;
    std::vector<Identity> former_identities(Deadline deadline) override;
    Identity renew_identity(Deadline deadline) override;

    std::unique_ptr<detail::sqlite::Shared> shared_;
};

/// One step from one version of a database to the next: a script, or a function that may use any
/// resource.
class Migration {
public:
    template <class Text>
        requires std::constructible_from<std::string, Text>
    Migration(Text script) : script_(std::move(script)) {}

    template <std::invocable<Transaction&> Function>
    Migration(Function function) : function_(std::move(function)) {}

private:
    friend class detail::sqlite::Migrator;
    std::optional<std::string> script_;
    std::function<void(Transaction&)> function_;
};

/// Runs the steps that the database lacks, each in a transaction of its own, and returns its
/// version. That is `PRAGMA user_version`, which counts the steps that have run, so only ever add
/// to the end of the list. Foreign keys are off during a step, and are checked before it commits.
/// Throws ResourceError for a database that is newer than the list, and UsageError in a
/// transaction.
int migrate(JtxTransactionManager& manager, const Handle<Sqlite>& database,
            const std::vector<Migration>& steps);

}  // namespace jtx
