#include <optional>
#include <string>

#include <sqlite3.h>

#include <jtx/manager.hpp>
#include <jtx/sqlite.hpp>

#include "locks/migration_lock.hpp"
#include "setup/open.hpp"
#include "transaction/branch.hpp"

namespace jtx {
namespace detail::sqlite {

class Migrator {
public:
    Migrator(JtxTransactionManager& manager, const Handle<Sqlite>& database,
             const std::vector<Migration>& steps)
        : manager_(manager),
          database_(database),
          shared_(*manager.resource(database).shared_),
          steps_(steps),
          latest_(static_cast<int>(steps.size())) {}

    int run() {
        if (const auto open = manager_.current();
            open && open->status() != Status::no_transaction) {
            throw UsageError("migrate makes its own transactions, so it cannot be called in one");
        }
        if (is_up_to_date()) {
            return latest_;
        }
        if (!shared_.source.file->is_in_memory()) {
            create_if_allowed(shared_.source);
        }
        const MigrationLock lock(*shared_.source.file);
        const int first = checked(read_version());
        for (int version = first; version < latest_;) {
            try {
                version = leave(version);
            } catch (const Error& error) {
                // An error that names no transaction is the step's own.
                if (version != first && error.transaction()) {
                    detail::note_earlier_commit(error);
                }
                throw;
            }
        }
        return latest_;
    }

private:
    static int version_in(const Sqlite::Access& sql) {
        return sql.query_value<int>("PRAGMA main.user_version");
    }

    [[nodiscard]] int checked(int version) const {
        if (version < 0 || version > latest_) {
            throw ResourceError("the database " + quote(shared_.source.file->name()) +
                                    " has version " + std::to_string(version) +
                                    (version < 0 ? ", which counts no steps"
                                                 : ", which is newer than this program's " +
                                                       std::to_string(latest_)),
                                SQLITE_ERROR);
        }
        return version;
    }

    bool is_up_to_date() {
        try {
            return checked(read_version()) == latest_;
        } catch (const Conflict&) {
            return false;  // Without WAL, another process's step keeps readers out.
        }
    }

    // Recovery's connections leave a file as it is, where others would set its journal mode. But
    // they cannot get into a file that a pooled connection has to itself.
    int read_version() {
        const auto& file = *shared_.source.file;
        try {
            if (!file.is_in_memory() && shared_.source.use != Source::Use::exclusive) {
                Wait wait(no_deadline, shared_.source.lock_timeout);
                return exists(file)
                           ? std::stoi(Visit(shared_.recovery_pool, wait, Visit::Kind::reading)
                                           .connection()
                                           .pragma("main.user_version"))
                           : 0;
            }
        } catch (const ResourceError& error) {
            // An encrypted file opens only after `on_connect`.
            if (error.code() != SQLITE_NOTADB || !shared_.source.options.on_connect) {
                throw;
            }
        }
        return manager_.run({.read_only = true},
                            [&](Transaction& tx) { return version_in(tx.use(database_)); });
    }

    template <class Work>
    void outside_transaction(const Work& work) {
        manager_.run({.propagation = Propagation::never},
                     [&](Transaction& tx) { tx.use(database_).branch_.read(work); });
    }

    // Runs the step that follows `version`, unless another program has. Returns the new version.
    int leave(int version) {
        const auto& step = steps_[static_cast<std::size_t>(version)];
        const auto number = std::to_string(version + 1);
        if (version == 0 && step.script_) {
            outside_transaction([&](SqliteBranch& branch) {
                apply_leading_layout(branch.session(), *step.script_);
            });
        }
        // A step that was killed can leave a prepared branch. The next run settles it on meeting
        // it, but has to roll back for that.
        const Mode mode{.attempts = 3, .name = "migration step " + number};
        PutOff put_off;
        const int reached = manager_.run(mode, [&](Transaction& tx) {
            put_off = {};
            const auto sql = tx.use(database_);
            if (const int found = checked(version_in(sql)); found != version) {
                return found;
            }
            sql.branch_.read([&](SqliteBranch& branch) { branch.begin_migration(put_off); });
            step.script_ ? sql.execute_script(*step.script_) : step.function_(tx);
            if (const int set = version_in(sql); set != version && set != version + 1) {
                manager_.report(Error(mode.name + " sets user_version to " + std::to_string(set) +
                                      ", but migrate sets it to " + number));
            }
            sql.execute("PRAGMA main.user_version = " + number);
            return version + 1;
        });
        if (put_off.vacuum) {
            vacuum(put_off.layout, number);
        }
        return reached;
    }

    void vacuum(const std::string& layout, const std::string& step) {
        try {
            outside_transaction(
                [&](SqliteBranch& branch) { branch.execute_script(layout + "VACUUM"); });
        } catch (const Error& error) {
            manager_.report(
                Error("migration step " + step +
                      " is committed, but its VACUUM failed: " + std::string(error.message())));
        }
    }

    JtxTransactionManager& manager_;
    const Handle<Sqlite>& database_;
    Shared& shared_;
    const std::vector<Migration>& steps_;
    const int latest_;
};

}  // namespace detail::sqlite

int migrate(JtxTransactionManager& manager, const Handle<Sqlite>& database,
            const std::vector<Migration>& steps) {
    return detail::sqlite::Migrator(manager, database, steps).run();
}

}  // namespace jtx
