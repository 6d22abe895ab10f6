#include "crash_test.hpp"

namespace jtx::test {
namespace {

using testing::IsEmpty;
using testing::SizeIs;

class Copies : public CrashTest {
protected:
    /// Copies the root and its decider into a folder, which gives all files new inodes and times.
    void copy_both(const fs::path& from_root, const fs::path& from_decider,
                   const char* folder) const {
        fs::create_directory(temp / folder);
        fs::copy(from_root, temp / folder / "root", fs::copy_options::recursive);
        fs::copy(from_decider, temp / folder / "decider", fs::copy_options::recursive);
    }
    RecoveryReport recover_in(const char* folder) const {
        Program copy({.root = temp / folder / "root"});
        add_decider(copy, temp / folder / "decider");
        auto report = copy.manager.recover();
        EXPECT_THAT(copy.errors, IsEmpty());
        EXPECT_THAT(staged_in(temp / folder / "root"), IsEmpty());
        return report;
    }
};

TEST_F(Copies, ACopyOfADeciderDoesNotAnswerForItButAMovedOneDoes) {
    crash_in(write_two, Dies::before_the_decision);
    fs::copy(decider, temp / "copy", fs::copy_options::recursive);
    Program with_copy({.root = root});
    add_decider(with_copy, temp / "copy");
    EXPECT_THAT(with_copy.manager.recover().in_doubt, SizeIs(1));

    fs::rename(std::exchange(decider, temp / "moved"), temp / "moved");
    EXPECT_THAT(recover().rolled_back, SizeIs(1));
}

TEST_F(Copies, AWholeCopyCommitsWhatWasDecided) {
    given({{"large", std::string(20000, 'x')}, {"folder/x", "x"}});
    crash_in([](const Docs& docs) { docs.write("large", "new"), docs.remove_all("folder"); },
             Dies::after_the_decision);
    copy_both(root, decider, "copy");
    EXPECT_THAT(recover_in("copy").committed, SizeIs(1));
    EXPECT_EQ(tree_of(temp / "copy/root"), (Tree{{"large", "new"}}));
    EXPECT_THAT(recover().committed, SizeIs(1));
}

TEST_F(Copies, ACopyOfACopyThatWasInUseRollsBackWhatWasNotDecided) {
    crash_in(write_two, Dies::before_the_decision);
    copy_both(root, decider, "first");
    for (const char* name : {"root", "decider"}) {
        Program({.root = temp / "first" / name}).run([](const Docs& docs) {
            docs.write("x", "x");
        });
    }
    copy_both(temp / "first/root", temp / "first/decider", "second");
    for (const char* folder : {"first", "second"}) {
        EXPECT_THAT(recover_in(folder).rolled_back, SizeIs(1));
        EXPECT_EQ(tree_of(temp / folder / "root"), (Tree{{"x", "x"}}));
    }
    EXPECT_THAT(recover().rolled_back, SizeIs(1));
}

// An archive's files replace those that are there, but the folders stay, and so does the identity.
TEST_F(Copies, FilesThatAreRestoredIntoTheSameRootCountAsCopiedWithTheDecider) {
    crash_in(write_two, Dies::before_the_decision);
    fs::copy(decider, temp / "restored", fs::copy_options::recursive);
    decider = temp / "restored";
    fs::copy(log, temp / "log");
    fs::rename(temp / "log", log);
    EXPECT_THAT(recover().rolled_back, SizeIs(1));
    EXPECT_THAT(tree(), IsEmpty());
}

TEST_F(Copies, TheNewTimesOfARestoreAreNoEditButThoseOfALaterEditAre) {
    const std::string start(20000, 'x');
    const auto an_hour_later = [](const fs::path& path) {
        fs::last_write_time(path, fs::last_write_time(path) + std::chrono::hours(1));
    };
    given({{"large", start + "old"}});
    crash_in([&](const Docs& docs) { docs.write("large", start + "new"); },
             Dies::after_the_decision);
    for (const auto& entry : fs::recursive_directory_iterator(root)) {
        if (entry.is_regular_file()) {
            an_hour_later(entry);
        }
    }
    EXPECT_THAT(recover().committed, SizeIs(1));
    EXPECT_TRUE(tree() == (Tree{{"large", start + "new"}}));

    crash_in([](const Docs& docs) { docs.write("large", "newer"); }, Dies::after_the_decision);
    given({{"large", start + "own"}});
    an_hour_later(root / "large");
    Program restarted({.root = root});
    add_decider(restarted, decider);
    EXPECT_THAT(restarted.manager.recover().failed, SizeIs(1));
    EXPECT_TRUE(tree() == (Tree{{"large", start + "own"}}));
}

TEST_F(Copies, ARenewedIdentityLastsAndARunningProgramTakesItUp) {
    const auto db = add_decider(program, decider);
    Files watcher({.root = root});
    const auto commit_both = [&] {
        program.manager.run([&](Transaction& tx) {
            tx.use(db).write("row", "row");
            write_two(tx.use(program.docs));
        });
    };
    commit_both();
    const Identity old = watcher.identify(no_deadline);
    const Identity renewed = Files({.root = root}).renew_identity(no_deadline);
    EXPECT_NE(renewed, old);
    EXPECT_EQ(watcher.identify(no_deadline), renewed);
    EXPECT_EQ(watcher.former_identities(no_deadline), std::vector{old});
    commit_both();
    EXPECT_EQ(Files({.root = decider}).list_decisions(no_deadline).back().branches,
              std::vector{renewed});
}

TEST_F(Copies, ACommitThatARenewalOvertakesIsAConflict) {
    Program overtaken({.root = root}, [&](const Event& event) {
        if (event.kind == EventKind::claim) {
            Files({.root = root}).renew_identity(no_deadline);
        }
    });
    const auto db = add_decider(overtaken, decider);
    const auto both = [&](Transaction& tx) {
        tx.use(db).write("row", "row");
        write_two(tx.use(overtaken.docs));
    };
    EXPECT_THROW(overtaken.manager.run(both), Conflict);
    EXPECT_THAT(tree(), IsEmpty());
}

}  // namespace
}  // namespace jtx::test
