#include "support.hpp"

namespace jtx::test {
namespace {

BranchEnd end_branch(const std::filesystem::path& root, Verdict verdict) {
    std::filesystem::remove(root / "prepared");
    if (verdict == Verdict::roll_back) {
        return {BranchState::rolled_back};
    }
    write_file(root / "committed", read_file(root / "committed").value_or("") + "x");
    return {BranchState::committed};
}

class PartnerBranch final : public Branch {
public:
    explicit PartnerBranch(const Partner::Options& options) : options_(options) {}

    void commit() override { end_branch(options_.root, Verdict::commit); }
    void rollback() override {}

    Vote prepare(const PreparedBranch& label) override {
        write_file(options_.root / "prepared", to_string(label));
        if (options_.after_prepare) {
            options_.after_prepare();
        }
        return Vote::prepared;
    }

    BranchEnd finish(Verdict verdict) override {
        if (options_.before_finish) {
            options_.before_finish();
        }
        return end_branch(options_.root, verdict);
    }

private:
    const Partner::Options& options_;
};

}  // namespace

std::string plain_sql(const std::filesystem::path& database, const std::string& sql) {
    const SQLite::Database connection(database, SQLite::OPEN_READWRITE | SQLite::OPEN_CREATE,
                                      30'000);
    std::string values;
    const auto on_row = [](void* target, int /*count*/, char** row, char** /*names*/) {
        auto& text = *static_cast<std::string*>(target);
        text += std::string(text.empty() ? "" : ",") + (row[0] != nullptr ? row[0] : "NULL");
        return 0;
    };
    connection.check(sqlite3_exec(connection.getHandle(), sql.c_str(), on_row, &values, nullptr));
    return values;
}

std::optional<std::string> run_shell(const std::filesystem::path& database,
                                     const std::string& input) {
    const TempDir scratch;
    write_file(scratch / "input", input);
    ChildProcess shell(
        {"sqlite3", "-bail", database.string(), ".read " + (scratch / "input").string()},
        scratch / "output");
    return shell.wait() == 0 ? read_file(scratch / "output") : std::nullopt;
}

void SqliteTest::open(Sqlite::Options options) {
    if (options.path.empty()) {
        options.path = path;
    }
    db = manager.add<Sqlite>("db", std::move(options));
    run([](Sql sql) { sql.execute("CREATE TABLE IF NOT EXISTS t(v UNIQUE)"); });
}

void SqliteTest::run(const Mode& mode, const std::function<void(Sql)>& block) {
    manager.run(mode, [&](Transaction& tx) { block(tx.use(db)); });
}

void SqliteTest::insert(int value, const Mode& mode) {
    run(mode, [&](Sql sql) { sql.execute("INSERT INTO t VALUES (?)", value); });
}

std::string SqliteTest::stored() const {
    return plain_sql(path, "SELECT v FROM t ORDER BY v");
}

std::unique_ptr<Branch> Partner::begin(Context& /*context*/) {
    return std::make_unique<PartnerBranch>(options_);
}

Listing Partner::list_prepared(Deadline deadline) {
    Listing listing{.identity = identify(deadline)};
    if (const auto label = read_file(options_.root / "prepared")) {
        listing.branches.push_back(PreparedBranch::parse(*label));
    }
    return listing;
}

std::optional<BranchEnd> Partner::finish(TransactionId transaction, Verdict verdict,
                                         Deadline deadline) {
    const auto branches = list_prepared(deadline).branches;
    if (branches.empty() || branches.front().transaction != transaction) {
        return std::nullopt;
    }
    return end_branch(options_.root, verdict);
}

}  // namespace jtx::test
