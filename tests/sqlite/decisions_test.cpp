#include <future>

#include "support.hpp"
#include "support/platform/file_identity.hpp"

namespace jtx::test {
namespace {

class Deciding : public SqliteTest {
protected:
    void open_both(Sqlite::Options options = {}) {
        partner = manager.add<Partner>("partner", {.root = dir / "partner",
                                                   .after_prepare = [this] { after_prepare(); },
                                                   .before_finish = [this] { before_finish(); }});
        open(std::move(options));
    }

    void write_both(int value) {
        manager.run([&](Transaction& tx) {
            insert(value);
            tx.use(partner);
        });
    }

    // Commits in a child, which `arrange` sets up to die on the way.
    void crash_in_commit(const std::function<void()>& arrange) {
        ChildProcess child([&] {
            open_both();
            arrange();
            write_both(1);
        });
        ASSERT_EQ(child.wait(), ChildProcess::killed);
    }

    // As another program would, on the given database.
    RecoveryReport recover(const std::filesystem::path& database) {
        JtxTransactionManager other({.on_error = [](const Error&) {}});
        other.add<Sqlite>("db", {.path = database});
        other.add<Partner>("partner", {.root = dir / "partner"});
        return other.recover();
    }

    std::string partner_commits() { return read_file(dir / "partner/committed").value_or(""); }
    std::string records() { return plain_sql(path, "SELECT count(*) FROM jtx_decisions"); }

    static Identity identify(const std::filesystem::path& database) {
        Sqlite sqlite({.path = database});
        return static_cast<Resource&>(sqlite).identify(no_deadline);
    }

    Handle<Partner> partner;
    std::function<void()> after_prepare = [] {};
    std::function<void()> before_finish = [] {};
};

TEST_F(Deciding, ADatabaseOnItsOwnGetsNoTable) {
    open();
    insert(1);
    manager.recover();
    manager.close();
    EXPECT_EQ(plain_sql(path, "SELECT name FROM sqlite_master WHERE type = 'table'"), "t");
}

TEST_F(Deciding, RecoveryCreatesAndChangesNothingInADatabaseNeverUsed) {
    EXPECT_THAT(recover(path).in_doubt, testing::IsEmpty());
    EXPECT_TRUE(std::filesystem::is_empty(dir.path()));

    plain_sql(path, "CREATE TABLE t(v)");
    const auto before = read_file(path);
    EXPECT_THAT(recover(path).in_doubt, testing::IsEmpty());
    EXPECT_EQ(read_file(path), before);
}

TEST_F(Deciding, LeavesTheUsersCountersAlone) {
    plain_sql(path, "PRAGMA user_version = 7");
    open_both({.pool_size = 1});
    manager.run([&](Transaction& tx) {
        const auto sql = tx.use(db);
        EXPECT_EQ(sql.query_value<int>("SELECT total_changes()"), 0);
        sql.execute("INSERT INTO t(rowid, v) VALUES (41, 1), (42, 2)");
        tx.use(partner);
        tx.before_commit([sql] { EXPECT_EQ(sql.query_value<int>("SELECT changes()"), 2); });
    });
    run([](Sql sql) {
        EXPECT_EQ(sql.last_insert_id(), 42);
        EXPECT_EQ(sql.query_value<int>("PRAGMA user_version"), 7);
    });
}

TEST_F(Deciding, ATransactionThatChangedNothingIsNoWriter) {
    open_both();
    after_prepare = [] { ADD_FAILURE() << "the only writer was prepared"; };
    const Disk disk;
    manager.run([&](Transaction& tx) {
        tx.use(db).execute("DELETE FROM t WHERE v = 1");
        tx.use(db).database().exec("SELECT * FROM t");
        tx.use(partner);
    });
    EXPECT_EQ(disk.syncs, 0);
    EXPECT_EQ(partner_commits(), "x");
}

TEST_F(Deciding, ACommitTakesOneSync) {
    open_both();
    const Disk disk;
    insert(1);
    EXPECT_EQ(disk.syncs, 1);
    write_both(2);
    EXPECT_EQ(disk.syncs, 2);
}

TEST_F(Deciding, UnderSynchronousNormalOnlyTheDecisionIsSynced) {
    open_both({.synchronous = Sqlite::Synchronous::normal});
    const Disk disk;
    insert(1);
    EXPECT_EQ(disk.syncs, 0);
    before_finish = [&] { EXPECT_EQ(disk.syncs, 1); };
    write_both(2);
    EXPECT_EQ(partner_commits(), "x");
}

TEST_F(Deciding, WithoutWalTheRemovalOfTheJournalIsSyncedToo) {
    open_both({.journal_mode = Sqlite::JournalMode::rollback});
    Disk disk;
    insert(1);
    const int plain = disk.syncs.exchange(0);
    write_both(2);
    EXPECT_GT(disk.syncs, plain);
}

TEST_F(Deciding, RecordsDoNotPileUp) {
    open_both({.synchronous = Sqlite::Synchronous::off});
    for (int value = 0; value < 300; ++value) {
        write_both(value);
    }
    EXPECT_LE(std::stoi(records()), 130);
    manager.close();
    EXPECT_EQ(records(), "0");
}

TEST_F(Deciding, ACrashBeforeTheCommitRollsBack) {
    crash_in_commit([&] { after_prepare = crash; });
    EXPECT_EQ(recover(path).rolled_back.size(), 1);
    EXPECT_EQ(stored() + partner_commits(), "");
}

TEST_F(Deciding, ACrashAfterTheCommitIsFinished) {
    crash_in_commit([&] { before_finish = crash; });
    EXPECT_EQ(recover(path).committed.size(), 1);
    EXPECT_EQ(stored() + partner_commits(), "1x");
    EXPECT_EQ(records(), "0");
}

// The dead writer's commit is whole in the WAL but not in its index, which the open connection
// keeps alive. Whoever opens the database next after all have died rebuilds the index.
TEST_F(Deciding, ACommitThatDiedInItsSyncCannotAppearAfterRecoveryHasSaidNo) {
    ChildProcess survivor([&] {
        open_both();
        std::optional<Disk> disk;
        after_prepare = [&] { disk.emplace().fatal_sync = true; };
        EXPECT_EQ(ChildProcess([&] { write_both(1); }).wait(), ChildProcess::killed);
        EXPECT_EQ(manager.recover().rolled_back.size(), 1);
    });
    ASSERT_EQ(survivor.wait(), 0);
    EXPECT_EQ(stored() + partner_commits(), "");
}

TEST_F(Deciding, AskingWaitsForAnOpenClaim) {
    open_both();
    Sqlite asker({.path = path});
    Resource& resource = asker;
    std::future<std::optional<Decision>> answer;
    after_prepare = [&] {
        const auto label = PreparedBranch::parse(*read_file(dir / "partner/prepared"));
        answer = std::async(std::launch::async, [&resource, label] {
            return resource.ask(label.transaction, label.deciders.at(0), no_deadline);
        });
        EXPECT_EQ(answer.wait_for(50ms), std::future_status::timeout);
    };
    write_both(1);
    EXPECT_TRUE(answer.get().has_value());
}

TEST_F(Deciding, ARecordIsSyncedBeforeItIsGivenAsAnAnswer) {
    open_both({.synchronous = Sqlite::Synchronous::normal});
    const Decision decision{.transaction = {1, 2}, .branches = {{0xBEEF}}};
    const auto identity = identify(path);
    run([&](Sql sql) {
        sql.execute("INSERT INTO jtx_decisions VALUES (?, ?)", to_string(decision.transaction),
                    to_string(decision));
    });
    Sqlite asker({.path = path});
    Resource& resource = asker;
    Disk disk;
    disk.failing_syncs = 1;
    EXPECT_THROW(resource.ask(decision.transaction, identity, no_deadline), ResourceError);
    EXPECT_EQ(resource.ask(decision.transaction, identity, no_deadline), decision);
}

TEST_F(Deciding, ACommitWhoseSyncFailsIsSettledByAsking) {
    open_both();
    Disk disk;
    after_prepare = [&] { disk.failing_syncs = 1; };
    EXPECT_THROW(write_both(1), Error);
    EXPECT_THAT(manager.in_doubt(), testing::IsEmpty());
    EXPECT_EQ(stored() + partner_commits(), "");
}

TEST_F(Deciding, AFailedSyncOfADecisionIsNotTrustedUntilItIsWrittenAgain) {
    open_both({.synchronous = Sqlite::Synchronous::normal});
    Disk disk;
    std::vector<std::size_t> written;
    disk.before_sync = [&] { written.push_back(disk.written_since_sync); };
    after_prepare = [&] { disk.failing_syncs = 1; };
    write_both(1);
    ASSERT_GT(written.size(), 1);
    EXPECT_GT(written[1], 2 * 4096);
    EXPECT_EQ(stored() + partner_commits(), "1x");
}

TEST_F(Deciding, ACopyDoesNotAnswerForTheOriginalButARenamedFileDoes) {
    crash_in_commit([&] { after_prepare = crash; });
    const auto identity = identify(path);
    std::filesystem::copy_file(path, dir / "copy.db");
    EXPECT_EQ(recover(dir / "copy.db").in_doubt.size(), 1);
    EXPECT_NE(identify(dir / "copy.db"), identity);
    EXPECT_EQ(recover(dir / "copy.db").in_doubt.size(), 1);

    std::filesystem::rename(path, dir / "renamed.db");
    EXPECT_EQ(recover(dir / "renamed.db").rolled_back.size(), 1);
}

TEST_F(Deciding, DroppedTablesCostOneAttempt) {
    open_both();
    plain_sql(path, "DROP TABLE jtx_identity; DROP TABLE jtx_decisions");
    EXPECT_THROW(write_both(1), Conflict);
    write_both(2);
    EXPECT_EQ(stored() + partner_commits(), "2x");
}

TEST_F(Deciding, ANewerFormatIsRefusedAndLeftUntouched) {
    crash_in_commit([&] { before_finish = crash; });
    plain_sql(path, "UPDATE jtx_identity SET format = 2");
    const auto before = read_file(path);
    EXPECT_THAT(recover(path).in_doubt, testing::Not(testing::IsEmpty()));
    EXPECT_THAT([&] { identify(path); }, throws<ResourceError>("format 2"));
    EXPECT_EQ(read_file(path), before);
    EXPECT_EQ(partner_commits(), "");
}

TEST_F(Deciding, TheFixtureOfACopyAnswersUnderItsFormerIdentity) {
    plain_sql(path, read_file(JTX_SQLITE_FIXTURES "/copy-format-1.sql").value());
    write_file(dir / "partner/prepared", "1:00000000000000ab0000000000000001:00000000000000a1:");
    EXPECT_EQ(recover(path).committed.size(), 1);
    EXPECT_EQ(partner_commits(), "x");
}

// The fixture's writer died between the database's commit and the partner's.
TEST_F(Deciding, TheFixtureOfFormat1IsRecovered) {
    std::filesystem::copy(JTX_SQLITE_FIXTURE, dir.path(), std::filesystem::copy_options::recursive);
    const auto inode = static_cast<std::int64_t>(detail::identity_of(path).value().inode);
    plain_sql(path, "UPDATE jtx_identity SET born = 0, inode = " + std::to_string(inode));
    EXPECT_EQ(recover(path).committed.size(), 1);
    EXPECT_EQ(stored() + partner_commits(), "1x");
    EXPECT_EQ(records(), "0");
}

}  // namespace
}  // namespace jtx::test
