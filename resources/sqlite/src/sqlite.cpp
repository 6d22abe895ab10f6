#include <string>
#include <utility>

#include <sqlite3.h>

#include <jtx/sqlite.hpp>

#include "transaction/session.hpp"

namespace jtx {

using detail::sqlite::SqliteBranch;

namespace {

using detail::sqlite::DatabaseFile;

Sqlite::Options validated(Sqlite::Options options) {
    const auto& path = options.path.native();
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
    return options;
}

std::shared_ptr<DatabaseFile> file_for(const std::filesystem::path& path) {
    return path == ":memory:" ? DatabaseFile::in_memory()
                              : DatabaseFile::at(std::filesystem::absolute(path));
}

class Cursor final : public SqlCursor {
public:
    Cursor(BranchRef<SqliteBranch> branch, SqliteBranch::QueryId query) noexcept
        : branch_(std::move(branch)), query_(query) {}

    ~Cursor() override {
        try {
            if (open_) {
                branch_.read([&](SqliteBranch& branch) { branch.close_query(query_); });
            }
        } catch (const Error&) {  // NOLINT(bugprone-empty-catch): the branch's end closes it.
        }
    }

    bool next(Receiver receiver) override {
        open_ =
            open_ &&
            branch_.read([&](SqliteBranch& branch) { return branch.next_row(query_, receiver); },
                         Rerun::never);
        return open_;
    }

private:
    BranchRef<SqliteBranch> branch_;
    SqliteBranch::QueryId query_;
    bool open_ = true;
};

}  // namespace

detail::sqlite::Shared::Shared(const Sqlite::Options& options)
    : source{.options = options, .file = file_for(options.path)},
      decisions(source),
      pool(options.pool_size, [this](Wait& wait) {
          if (source.file->is_in_memory()) {
              std::call_once(keeper_opened, [this] {
                  keeper = std::make_unique<NativeHandle>(
                      source.file->name(), SQLITE_OPEN_READWRITE | SQLITE_OPEN_URI, source.spares);
              });
          }
          return std::make_unique<Connection>(source, Connection::Purpose::transactions, wait);
      }) {}

// Only SQLite can tell whether a statement writes, so every operation enters as a read.

std::int64_t Sqlite::Access::run(std::string_view sql, std::span<const SqlValue> parameters) const {
    return branch_.read([&](SqliteBranch& branch) { return branch.execute(sql, parameters); });
}

std::unique_ptr<SqlCursor> Sqlite::Access::open(std::string_view sql,
                                                std::span<const SqlValue> parameters) const {
    return std::make_unique<Cursor>(branch_, branch_.read([&](SqliteBranch& branch) {
        return branch.open_query(sql, parameters);
    }));
}

void Sqlite::Access::execute_script(std::string_view sql) const {
    branch_.read([&](SqliteBranch& branch) { branch.execute_script(sql); });
}

std::int64_t Sqlite::Access::last_insert_id() const {
    return branch_.read([](SqliteBranch& branch) { return branch.last_insert_id(); });
}

SQLite::Database& Sqlite::Access::database() const {
    return *branch_.read([](SqliteBranch& branch) { return &branch.expose(); });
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
    shared_->pool.clear();
    shared_->keeper.reset();
}

Identity Sqlite::identify(Deadline deadline) {
    return shared_->decisions.identify(deadline);
}

std::optional<Identity> Sqlite::stored_identity(Deadline deadline) {
    return shared_->decisions.stored_identity(deadline);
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

}  // namespace jtx
