#pragma once

#include <atomic>
#include <filesystem>
#include <functional>
#include <string>
#include <vector>

#include <gmock/gmock.h>
#include <sqlite3.h>

#include <jtx/jtx.hpp>
#include <jtx/sqlite.hpp>

#include "support/child_process.hpp"
#include "support/temp_dir.hpp"

namespace jtx::test {

using namespace std::chrono_literals;
using Sql = Sqlite::Access;

inline const Mode read_only{.read_only = true};
inline const Mode no_transaction{.propagation = Propagation::not_supported};
inline const Mode requires_new{.propagation = Propagation::requires_new};
inline const Mode nested{.propagation = Propagation::nested};

/// Runs SQL without jtx, and returns the first column of its rows, joined by commas.
std::string plain_sql(const std::filesystem::path& database, const std::string& sql);

/// Runs the sqlite3 shell on `input`. Returns what it printed, or nothing if it failed.
std::optional<std::string> run_shell(const std::filesystem::path& database,
                                     const std::string& input);

/// Matches a callable that throws `E` with `text` in its message.
template <class E>
auto throws(const std::string& text) {
    return testing::ThrowsMessage<E>(testing::HasSubstr(text));
}

/// Matches a callable that throws ResourceError with SQLite's `code`.
inline auto throws_code(int code) {
    return testing::Throws<ResourceError>(testing::Property(&ResourceError::code, code));
}

/// A manager with one database, which has the table t(v UNIQUE).
class SqliteTest : public testing::Test {
protected:
    /// Adds the database. The path is filled in unless it is given.
    void open(Sqlite::Options options = {});
    void run(const Mode& mode, const std::function<void(Sql)>& block);
    void run(const std::function<void(Sql)>& block) { run({}, block); }
    void insert(int value, const Mode& mode = {});
    /// The values in t, as a connection without jtx sees them.
    [[nodiscard]] std::string stored() const;

    TempDir dir;
    std::filesystem::path path = dir / "shop.db";
    std::vector<std::string> warnings;
    JtxTransactionManager manager{
        {.on_error = [this](const Error& error) { warnings.emplace_back(error.what()); }}};
    Handle<Sqlite> db;
};

/// Counts and breaks the system calls by which SQLite writes and syncs, until it is destroyed.
class Disk {
public:
    Disk();
    Disk(const Disk&) = delete;
    Disk& operator=(const Disk&) = delete;
    ~Disk();

    std::atomic<int> syncs = 0;
    /// The bytes that were written since the last sync began.
    std::atomic<std::size_t> written_since_sync = 0;
    /// Called at the start of each sync.
    std::function<void()> before_sync;
    /// The errno with which every write fails, or 0.
    std::atomic<int> write_error = 0;
    /// How many of the next syncs fail.
    std::atomic<int> failing_syncs = 0;
    /// Whether the process dies in the next sync.
    std::atomic<bool> fatal_sync = false;
};

/// The smallest resource that prepares, for SQLite to decide for. In its folder, the file
/// "prepared" is the one prepared branch, and "committed" gets a letter for each commit.
class Partner final : public Resource {
public:
    struct Options {
        std::filesystem::path root{};
        std::function<void()> after_prepare{};
        std::function<void()> before_finish{};
    };
    struct Access {
        explicit Access(const BranchRef<Branch>& /*branch*/) {}
    };

    explicit Partner(Options options) : options_(std::move(options)) {}

    std::unique_ptr<Branch> begin(Context& context) override;
    [[nodiscard]] Traits traits() const override { return {.prepares = true}; }
    Identity identify(Deadline /*deadline*/) override { return {0xBEEF}; }
    Listing list_prepared(Deadline deadline) override;
    std::optional<BranchEnd> finish(TransactionId transaction, Verdict verdict,
                                    Deadline deadline) override;

private:
    Options options_;
};

}  // namespace jtx::test
