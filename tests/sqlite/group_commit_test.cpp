#include <future>

#include "support.hpp"
#include "support/latch.hpp"

namespace jtx::test {
namespace {

class GroupCommit : public SqliteTest {
protected:
    void SetUp() override {
        partner = manager.add<Partner>("partner", {.root = dir / "partner"});
        open({.group_commit = true});
    }

    // Commits the value 0 on another thread, and holds that thread in its sync until `resume`.
    std::future<void> stall_a_commit(Disk& disk) {
        disk.before_sync = [&] {
            if (disk.syncs == 1) {
                resume.wait();
            }
        };
        auto commit = std::async(std::launch::async, [&] { insert(0); });
        EXPECT_TRUE(eventually([&] { return disk.syncs == 1; }));
        return commit;
    }

    void write_both(int value) {
        manager.run([&](Transaction& tx) {
            insert(value);
            tx.use(partner);
        });
    }
    std::string partner_commits() { return read_file(dir / "partner/committed").value_or(""); }

    Handle<Partner> partner;
    Latch resume{1};
};

TEST_F(GroupCommit, WritersGoOnDuringASyncAndShareTheNext) {
    Disk disk;
    std::vector<std::future<void>> commits;
    commits.push_back(stall_a_commit(disk));
    for (int value = 1; value < 6; ++value) {
        commits.push_back(std::async(std::launch::async, [&, value] { insert(value); }));
    }
    EXPECT_TRUE(eventually([&] { return stored() == "0,1,2,3,4,5"; }));
    for (const auto& commit : commits) {
        EXPECT_EQ(commit.wait_for(0s), std::future_status::timeout);
    }
    resume.count_down();
    for (auto& commit : commits) {
        commit.get();
    }
    // SQLite syncs the folder once for each connection that syncs the WAL.
    EXPECT_LE(disk.syncs, 4);
}

TEST_F(GroupCommit, EveryWayToWriteIsSyncedBeforeItReturns) {
    const Disk disk;
    insert(1);
    EXPECT_EQ(disk.written_since_sync, 0);
    insert(2, no_transaction);
    EXPECT_EQ(disk.written_since_sync, 0);
    run(no_transaction, [&](Sql sql) {
        sql.database().exec("INSERT INTO t VALUES (3)");
        EXPECT_EQ(disk.written_since_sync, 0);
    });
    EXPECT_EQ(stored(), "1,2,3");
}

TEST_F(GroupCommit, AReaderCommitsNowhereElseBeforeWhatItReadIsDurable) {
    Disk disk;
    auto writer = stall_a_commit(disk);
    auto reader = std::async(std::launch::async, [&] {
        manager.run([&](Transaction& tx) {
            EXPECT_EQ(tx.use(db).query_value<int>("SELECT v FROM t"), 0);
            tx.use(partner);
        });
    });
    EXPECT_EQ(reader.wait_for(100ms), std::future_status::timeout);
    EXPECT_EQ(partner_commits(), "");
    resume.count_down();
    writer.get();
    reader.get();
    EXPECT_EQ(partner_commits(), "x");
}

TEST_F(GroupCommit, AfterAFailedSyncNothingCountsUntilTheFramesAreWrittenAgain) {
    Disk disk;
    disk.failing_syncs = 1'000;
    EXPECT_THROW(write_both(1), OutcomeUnknown);
    EXPECT_THROW(insert(2), OutcomeUnknown);
    EXPECT_FALSE(manager.recover().in_doubt.empty());
    EXPECT_EQ(partner_commits(), "");

    disk.failing_syncs = 0;
    std::size_t rewritten = 0;
    disk.before_sync = [&] { rewritten += disk.written_since_sync; };
    EXPECT_EQ(manager.recover().committed.size(), 1);
    EXPECT_GT(rewritten, 4 * 4096);
    EXPECT_EQ(stored() + partner_commits(), "1,2x");
}

TEST_F(GroupCommit, NeedsAWal) {
    EXPECT_THROW(manager.add<Sqlite>("a", {.path = ":memory:", .group_commit = true}), UsageError);
    db = manager.add<Sqlite>(
        "b",
        {.path = dir / "b", .journal_mode = Sqlite::JournalMode::unchanged, .group_commit = true});
    EXPECT_THAT([&] { insert(1); }, throws<UsageError>("group_commit"));
}

}  // namespace
}  // namespace jtx::test
