#include <string>
#include <utility>

#include <sqlite3.h>

#include <jtx/sqlite.hpp>

#include "support/utf8_path.hpp"
#include "transaction/branch.hpp"

namespace jtx {

using detail::sqlite::SqliteBranch;

namespace {

using detail::sqlite::Session;

Sqlite::Options validated(Sqlite::Options options) {
    const auto path = detail::to_utf8(options.path);
    if (path.empty()) {
        throw UsageError("the database's path is empty; give a file, or \":memory:\"");
    }
    if (path.find('\0') != std::string::npos) {
        throw UsageError("the database's path holds a NUL character");
    }
    if (path.starts_with("file:")) {
        throw UsageError("the database's path is a URI; give a file, or \":memory:\"");
    }
    if (options.pool_size == 0) {
        throw UsageError("pool_size must be at least 1");
    }
    if (options.lock_timeout.count() < 0) {
        throw UsageError("lock_timeout must not be negative");
    }
    if (options.group_commit &&
        (path == ":memory:" || options.journal_mode == Sqlite::JournalMode::rollback)) {
        throw UsageError("group_commit needs a database file in WAL mode");
    }
    return options;
}

class Cursor final : public SqlCursor {
public:
    Cursor(BranchRef<SqliteBranch> branch, Session::QueryId query) noexcept
        : branch_(std::move(branch)), query_(query) {}

    ~Cursor() override {
        try {
            if (open_) {
                branch_.read([&](SqliteBranch& branch) { branch.session().close_query(query_); });
            }
        } catch (const Error&) {  // NOLINT(bugprone-empty-catch): the branch's end closes it.
        }
    }

    bool next(Receiver receiver) override {
        open_ = open_ && branch_.read(
                             [&](SqliteBranch& branch) {
                                 return branch.session().next_row(query_, receiver);
                             },
                             Rerun::never);
        return open_;
    }

private:
    BranchRef<SqliteBranch> branch_;
    Session::QueryId query_;
    bool open_ = true;
};

}  // namespace

std::vector<std::string_view> Sqlite::Access::find_parameters(std::string_view sql) {
    return detail::sqlite::find_parameters(sql);
}

// Only SQLite can tell whether a statement writes, so every operation enters as a read.

std::int64_t Sqlite::Access::run(std::string_view sql, std::span<const SqlValue> parameters) const {
    return branch_.read(
        [&](SqliteBranch& branch) { return branch.session().execute(sql, parameters); });
}

std::unique_ptr<SqlCursor> Sqlite::Access::open(std::string_view sql,
                                                std::span<const SqlValue> parameters) const {
    return std::make_unique<Cursor>(branch_, branch_.read([&](SqliteBranch& branch) {
        return branch.session().open_query(sql, parameters);
    }));
}

void Sqlite::Access::execute_script(std::string_view sql) const {
    branch_.read([&](SqliteBranch& branch) { branch.execute_script(sql); });
}

std::int64_t Sqlite::Access::last_insert_id() const {
    return branch_.read([](SqliteBranch& branch) {
        return std::int64_t{sqlite3_last_insert_rowid(branch.session().connection().get())};
    });
}

SQLite::Database& Sqlite::Access::database() const {
    return *branch_.read([](SqliteBranch& branch) { return &branch.session().expose(); });
}

Sqlite::Sqlite(Options options)
    : shared_(std::make_unique<detail::sqlite::Shared>(validated(std::move(options)))) {}

Sqlite::~Sqlite() = default;

std::unique_ptr<Branch> Sqlite::begin(Context& context) {
    return std::make_unique<SqliteBranch>(*shared_, context);
}

Traits Sqlite::traits() const {
    return {.stage = Stage::database,
            .savepoints = true,
            .keeps_decisions = !shared_->source.file->is_in_memory(),
            .autocommits = true};
}

void Sqlite::close() {
    shared_->close_idle_connections();
    shared_->keeper.reset();
}

void Sqlite::repair(Deadline deadline) {
    shared_->decisions.repair(deadline);
}

Identity Sqlite::identify(Deadline deadline) {
    return shared_->decisions.identify(deadline);
}

std::optional<Identity> Sqlite::stored_identity(Deadline deadline) {
    return shared_->decisions.stored_identities(deadline).current;
}

std::vector<Decision> Sqlite::list_decisions(Deadline deadline) {
    return shared_->decisions.list(deadline);
}

std::optional<Decision> Sqlite::ask(TransactionId transaction, Identity decider,
                                    Deadline deadline) {
    return shared_->decisions.ask(transaction, decider, deadline);
}

void Sqlite::forget(std::span<const TransactionId> transactions, Deadline deadline) {
    shared_->decisions.forget(transactions, deadline);
}

std::vector<Identity> Sqlite::former_identities(Deadline deadline) {
    return shared_->decisions.stored_identities(deadline).former;
}

Identity Sqlite::renew_identity(Deadline deadline) {
    return shared_->decisions.renew_identity(deadline);
}

}  // namespace jtx
