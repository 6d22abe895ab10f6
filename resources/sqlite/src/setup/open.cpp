#include "open.hpp"

#include <limits>
#include <string>
#include <system_error>
#include <vector>

#include <SQLiteCpp/Exception.h>
#include <sqlite3.h>

#include "platform/sync.hpp"
#include "setup/layout.hpp"
#include "support/clock.hpp"
#include "support/platform/file_identity.hpp"
#include "support/platform/paths.hpp"
#include "support/utf8_path.hpp"

namespace jtx::detail::sqlite {
namespace {

using JournalMode = Sqlite::JournalMode;
using Synchronous = Sqlite::Synchronous;

void learn_durability(Connection& connection) {
    connection.pragma("fullfsync = ON");  // Only macOS needs it.
    connection.checker().expect_journal_mode(connection.pragma("journal_mode"));
    const auto enough = connection.checker().wal() ? Synchronous::full : Synchronous::extra;
    connection.durability() = {
        .syncs_commits = std::stoi(connection.pragma("synchronous")) >= static_cast<int>(enough),
        .exclusive = connection.pragma("main.locking_mode") == "exclusive"};
}

// Runs `on_connect`, so that each thing that it sets either holds or is refused.
class Hook {
public:
    Hook(Connection& connection, Source& source) noexcept
        : connection_(connection), checker_(connection.checker()), source_(source) {}

    void run(Wait& wait) {
        const bool in_file = !connection_.file().is_in_memory();
        const bool was_new = in_file && is_new(connection_);
        auto_vacuum_ = in_file ? connection_.pragma("auto_vacuum") : "";
        call();
        if (connection_.in_transaction() ||
            sqlite3_txn_state(connection_.get(), nullptr) != SQLITE_TXN_NONE) {
            throw UsageError("on_connect left a transaction or a statement open");
        }
        // SQLiteCpp's setBusyTimeout runs no pragma.
        if (const int timeout = std::stoi(connection_.pragma("busy_timeout")); timeout > 0) {
            checker_.set_lock_timeout(timeout);
        }
        source_.lock_timeout = checker_.lock_timeout();
        take_back_callbacks();
        for (const auto& pragma : layout_) {
            if (was_new && !has_layout(connection_, pragma)) {
                change_layout(connection_, pragma, wait);
            }
        }
    }

private:
    void call() {
        checker_.filter = [this](const Command& pragma) { return lets_run(pragma); };
        const auto on_trace = [](unsigned /*event*/, void* checker, void* /*statement*/,
                                 void* /*sql*/) {
            static_cast<SqlChecker*>(checker)->has_users_trace = false;
            return 0;
        };
        sqlite3_trace_v2(connection_.get(), SQLITE_TRACE_STMT, on_trace, &checker_);
        try {
            source_.options.on_connect(connection_.database());
        } catch (const SQLite::Exception& error) {
            if (const auto refusal = checker_.take_refusal()) {
                std::rethrow_exception(refusal);
            }
            throw ResourceError(std::string("on_connect failed: ") + error.what(),
                                error.getExtendedErrorCode(), std::current_exception());
        }
        checker_.filter = nullptr;
    }

    bool lets_run(const Command& pragma) {
        if (pragma.sets("journal_mode") && pragma.is_for_main()) {
            source_.hook_sets_journal_mode = true;
        }
        if (!sets_layout(pragma)) {
            return true;
        }
        layout_.push_back(pragma);
        // Setting auto_vacuum takes the write lock even if it changes nothing.
        return pragma.name != "auto_vacuum" ||
               std::to_string(wanted_layout(pragma)) != auto_vacuum_;
    }

    // SQLite does not tell which callbacks are set, so some statements show whose are called.
    void take_back_callbacks() {
        std::string_view probe = "PRAGMA user_version";
        const bool authorizes = !connection_.parse_first(probe).name.empty();
        const auto progress_calls = checker_.counts().progress_calls;
        checker_.has_users_trace = true;
        if (authorizes) {
            connection_.run(
                "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 200) "
                "SELECT max(i) FROM n");
        }
        if (!checker_.has_users_trace) {
            sqlite3_trace_v2(connection_.get(), 0, nullptr, nullptr);
        }
        const bool sees_progress = checker_.counts().progress_calls != progress_calls;
        const auto replaced = !authorizes      ? "authorizer"
                              : !sees_progress ? "progress handler"
                                               : checker_.install();
        if (!replaced.empty()) {
            throw UsageError("on_connect sets the connection's " + std::string(replaced) +
                             ", but SQLite has only one, and jtx needs it");
        }
    }

    Connection& connection_;
    SqlChecker& checker_;
    Source& source_;
    std::string auto_vacuum_;
    std::vector<Command> layout_;
};

void apply_file_options(Connection& connection, Source& source, Wait& wait) {
    const auto& options = source.options;
    const auto synchronous = options.group_commit ? Synchronous::normal : options.synchronous;
    connection.pragma("synchronous = " + std::to_string(static_cast<int>(synchronous)));
    if (options.journal_mode != JournalMode::unchanged && !source.hook_sets_journal_mode &&
        sqlite3_db_readonly(connection.get(), "main") == 0) {
        set_journal_mode(connection, options.journal_mode == JournalMode::wal ? "wal" : "delete",
                         wait);
    }
}

void begin_group_commits(Connection& connection) {
    if (sqlite3_db_readonly(connection.get(), "main") == 1) {
        return;
    }
    if (!connection.checker().wal() || connection.durability().exclusive) {
        throw UsageError("group_commit needs a database in WAL mode, with the normal locking_mode");
    }
    connection.file().has_group_commits = true;
}

// SQLite syncs the database's own folder, but not the entries that lead to it.
void create_folder(const std::filesystem::path& folder, const std::filesystem::path& given) {
    if (!folder.has_relative_path() || identity_of(folder)) {
        return;
    }
    if (folder.filename() == "~" && *given.begin() == "~") {
        throw ResourceError("cannot open the database " + quote(to_utf8(given)) +
                                ": only a configuration file takes ~ for the home folder; write "
                                "the whole path, or ./~ for a folder of that name",
                            SQLITE_CANTOPEN);
    }
    create_folder(folder.parent_path(), given);
    make_folder(folder);
    sync_if_present(folder.parent_path());
}

void create_folder_for(const Source& source) {
    try {
        if (source.options.create) {
            create_folder(source.file->path().parent_path(), source.options.path);
        }
    } catch (const std::system_error& error) {
        throw ResourceError("cannot create the folder of the database " +
                                quote(source.file->name()) + ": " + error.code().message(),
                            SQLITE_CANTOPEN);
    }
}

std::unique_ptr<Connection> try_to_open(Source& source, Wait& wait) {
    create_folder_for(source);
    auto connection = std::make_unique<Connection>(source, Connection::Purpose::transactions);
    const SqlChecker::Call call(connection->checker(), Caller::jtx, &wait);
    connection->enforce_foreign_keys(source.options.foreign_keys);
    // In memory, a pragma that reads the database would have to wait for an open writer.
    const bool in_memory = source.file->is_in_memory();
    if (in_memory) {
        auto no_limit = std::numeric_limits<sqlite3_int64>::max();
        sqlite3_file_control(connection->get(), "main", SQLITE_FCNTL_SIZE_LIMIT, &no_limit);
        connection->checker().expect_journal_mode("memory");
    } else {
        apply_file_options(*connection, source, wait);
    }
    if (source.options.on_connect) {
        Hook(*connection, source).run(wait);
    }
    if (!in_memory) {
        learn_durability(*connection);
    }
    if (connection->checker().wal()) {
        open_wal(*connection);
    }
    if (source.options.group_commit) {
        begin_group_commits(*connection);
    }
    return connection;
}

}  // namespace

void create_if_allowed(Source& source) {
    if (source.options.create) {
        create_folder_for(source);
        const NativeHandle opened(source.file->name(), SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE,
                                  source.spares);
    }
}

// Two connections that both want to change a new file's layout block each other until one closes.
std::unique_ptr<Connection> open_for_transactions(Source& source, Wait& wait) {
    while (true) {
        try {
            return try_to_open(source, wait);
        } catch (const Conflict& conflict) {
            if (has_passed(wait.end())) {
                throw;
            }
            wait.pause("a new connection, since " + std::string(conflict.message()));
        }
    }
}

std::unique_ptr<Connection> open_for_recovery(Source& source, Wait& wait) {
    auto connection = std::make_unique<Connection>(source, Connection::Purpose::recovery);
    const SqlChecker::Call call(connection->checker(), Caller::jtx, &wait);
    learn_durability(*connection);
    return connection;
}

}  // namespace jtx::detail::sqlite
