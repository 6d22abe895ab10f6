#include "programs.hpp"

#include <iterator>
#include <mutex>
#include <sstream>

#include <jtx/files.hpp>
#include <jtx/jtx.hpp>

#include "disk.hpp"
#include "support/temp_dir.hpp"

namespace jtx::power {
namespace {

namespace fs = std::filesystem;
using Journal = Setup::Journal;

class WithJtx final : public Program {
public:
    WithJtx(const Setup& setup, const fs::path& folder)
        : journal_(setup.journal), manager_({.on_error = [this](const Error& error) {
              const std::lock_guard lock(mutex_);
              warnings_ += std::string("\n    ") + error.what();
          }}) {
        files_ = manager_.add<Files>("files", {.root = folder / "files"});
        if (journal_ == Journal::second_root) {
            second_root_ = manager_.add<Files>("journal", {.root = folder / "journal"});
        } else if (journal_ == Journal::sqlite) {
            auto options = setup.sqlite;
            options.path = folder / "journal.db";
            db_ = manager_.add<Sqlite>("journal", options);
        }
    }

    void recover() override {
        const auto report = manager_.recover();
        for (const auto& branches : {report.in_doubt, report.failed}) {
            if (!branches.empty()) {
                throw std::runtime_error("recovery did not finish: " + branches.front().reason);
            }
        }
    }

    void commit(int writer, const Commit& commit) override {
        manager_.run({.attempts = 100}, [&](Transaction& tx) {
            if (commit.adds_entry) {
                add_entry(tx, writer, commit.number);
            }
            for (const auto& operation : commit.operations) {
                perform(tx.use(files_), operation);
            }
        });
    }

    void close() override {
        manager_.close();
        if (!warnings_.empty()) {
            throw std::runtime_error("jtx warned:" + warnings_);
        }
    }

private:
    void add_entry(Transaction& tx, int writer, int number) const {
        if (journal_ == Journal::second_root) {
            tx.use(second_root_).append(std::to_string(writer), std::to_string(number) + "\n");
            return;
        }
        const auto sql = tx.use(db_);
        sql.execute("CREATE TABLE IF NOT EXISTS entries(writer, number, padding)");
        sql.execute("INSERT INTO entries VALUES (?, ?, randomblob(1500))", writer, number);
    }

    static void perform(Files::Access files, const Operation& operation) {
        switch (const auto& [kind, path, argument] = operation; kind) {
            case Operation::Kind::write:
                return files.write(path, argument);
            case Operation::Kind::append:
                return files.append(path, argument);
            case Operation::Kind::rename:
                return files.rename(path, argument);
            case Operation::Kind::remove:
                files.remove(path);
                return;
            case Operation::Kind::remove_all:
                files.remove_all(path);
                return;
        }
    }

    Journal journal_;
    std::mutex mutex_;
    std::string warnings_;
    JtxTransactionManager manager_;
    Handle<Files> files_;
    Handle<Files> second_root_;
    Handle<Sqlite> db_;
};

class ByHand final : public Program {
public:
    ByHand(bool synced, const fs::path& folder) : synced_(synced), folder_(folder) {}

    void commit(int /*writer*/, const Commit& commit) override {
        for (const auto& [kind, name, argument] : commit.operations) {
            const auto path = folder_ / "files" / name;
            if (kind == Operation::Kind::write) {
                replace(path, argument);
            } else if (kind == Operation::Kind::append) {
                replace(path, test::read_file(path).value() + argument);
            } else if (kind == Operation::Kind::rename) {
                move(path, folder_ / "files" / argument);
            } else {
                remove_all(path);
                sync(path.parent_path());
            }
        }
    }

private:
    void sync(const fs::path& path) const {
        if (synced_) {
            sync_path(path);
        }
    }
    void replace(const fs::path& path, const std::string& bytes) const {
        test::write_file(folder_ / "draft", bytes);
        sync(folder_ / "draft");
        move(folder_ / "draft", path);
    }
    void move(const fs::path& from, const fs::path& to) const {
        create_directories(to.parent_path());
        rename(from, to);
        for (auto above = to.parent_path(); above != folder_; above = above.parent_path()) {
            sync(above);
        }
        sync(from.parent_path());
    }

    bool synced_;
    fs::path folder_;
};

}  // namespace

Entries Setup::entries() const {
    if (journal == Journal::none) {
        return Entries::none;
    }
    const bool durable_alone = sqlite.synchronous == Sqlite::Synchronous::full &&
                               sqlite.journal_mode == Sqlite::JournalMode::wal;
    return durable_alone ? Entries::with_files_or_alone : Entries::with_files;
}

std::vector<Setup> setups_of_jtx() {
    const auto with_sqlite = [](const std::string& name, const Sqlite::Options& options) {
        return Setup{.name = name, .journal = Journal::sqlite, .sqlite = options};
    };
    return {
        {.name = "files alone"},
        with_sqlite("SQLite", {}),
        with_sqlite("SQLite, synchronous normal", {.synchronous = Sqlite::Synchronous::normal}),
        with_sqlite("SQLite, group commit", {.group_commit = true}),
        with_sqlite("SQLite, rollback journal", {.journal_mode = Sqlite::JournalMode::rollback}),
        {.name = "two roots", .journal = Journal::second_root},
    };
}

std::unique_ptr<Program> start(const Setup& setup, const fs::path& folder) {
    if (setup.kind == Setup::Kind::jtx) {
        return std::make_unique<WithJtx>(setup, folder);
    }
    return std::make_unique<ByHand>(setup.kind == Setup::Kind::synced_by_hand, folder);
}

std::vector<int> read_entries(const Setup& setup, const fs::path& folder, int writer) {
    if (setup.journal != Journal::sqlite || !exists(folder / "journal.db")) {
        std::istringstream lines(
            test::read_file(folder / "journal" / std::to_string(writer)).value_or(""));
        return {std::istream_iterator<int>(lines), {}};
    }
    SQLite::Database database(folder / "journal.db", SQLite::OPEN_READWRITE);
    if (const auto result = database.execAndGet("PRAGMA integrity_check").getString();
        result != "ok") {
        throw std::runtime_error("the database is damaged: " + result);
    }
    std::vector<int> numbers;
    if (database.tableExists("entries")) {
        SQLite::Statement rows(database, "SELECT number FROM entries WHERE writer = ? ORDER BY 1");
        rows.bind(1, writer);
        while (rows.executeStep()) {
            numbers.push_back(rows.getColumn(0).getInt());
        }
    }
    return numbers;
}

}  // namespace jtx::power
