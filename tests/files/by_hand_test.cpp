#include <fstream>

#include "crash_test.hpp"

namespace jtx::test {
namespace {

using testing::AllOf;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::SizeIs;

/// What people do to a root without jtx.
class ByHand : public CrashTest {
protected:
    /// The bytes of all files under .jtx/kept.
    [[nodiscard]] std::vector<std::string> kept() const {
        std::vector<std::string> files;
        for (const auto& [path, bytes] :
             fs::exists(root / ".jtx/kept") ? tree_of(root / ".jtx/kept") : Tree()) {
            if (bytes != "/") {
                files.push_back(bytes);
            }
        }
        return files;
    }
    void expect_one_warning(const RecoveryReport& report, const std::string& text) {
        EXPECT_THAT(report.in_doubt, IsEmpty());
        EXPECT_THAT(std::exchange(program.errors, {}), ElementsAre(HasSubstr(text)));
    }

    const std::string start = std::string(20000, 'x');
};

TEST_F(ByHand, NeverOverwritesWhatAPersonHasChangedSince) {
    given({{"edited", "old"}, {"dropped", "old"}, {"deleted/x", "old"}, {"same", "old"}});
    crash_in(
        [](const Docs& docs) {
            for (const char* path : {"edited", "made", "deleted/x", "same", "folder/x"}) {
                docs.write(path, "committed");
            }
            docs.remove("dropped");
        },
        Dies::after_the_decision);
    given({{"edited", "own"}, {"made", "own"}, {"dropped", "own"}, {"folder/y", "own"}});
    fs::remove_all(root / "deleted");

    const auto report = recover();
    ASSERT_THAT(report.failed, SizeIs(1));
    EXPECT_THAT(report.failed[0].reason, AllOf(HasSubstr("dropped"), HasSubstr("2 more")));
    EXPECT_THAT(std::exchange(program.errors, {}), SizeIs(1));
    EXPECT_EQ(tree(), (Tree{{"edited", "own"},
                            {"made", "own"},
                            {"dropped", "own"},
                            {"deleted", "/"},
                            {"deleted/x", "committed"},
                            {"same", "committed"},
                            {"folder", "/"},
                            {"folder/x", "committed"},
                            {"folder/y", "own"}}));
    const auto committed = testing::Pair(testing::_, "committed");
    EXPECT_THAT(tree_of(root / ".jtx/kept"), ElementsAre(committed, committed));
}

TEST_F(ByHand, DoesNotRepeatACommitThatWasApplied) {
    ChildProcess child([&] {
        run(write_two);
        crash();
    });
    child.wait();
    given({{"a", "own"}});
    fs::remove(root / "b");
    EXPECT_THAT(recover().in_doubt, IsEmpty());
    EXPECT_EQ(tree(), (Tree{{"a", "own"}}));
}

TEST_F(ByHand, AnEditAtTheEndOfALargeFileSurvivesHoweverItIsSaved) {
    given({{"in place", start + "old"},
           {"renamed", start + "old"},
           {"same time", start + "old"},
           {"untouched", start + "old"}});
    crash_in(
        [](const Docs& docs) {
            for (const auto& name : docs.list()) {
                docs.write(name, "committed");
            }
        },
        Dies::after_the_decision);
    const auto time = fs::last_write_time(root / "same time");
    given({{"in place", start + "one"}, {"draft", start + "two"}, {"same time", start + "six"}});
    fs::rename(root / "draft", root / "renamed");
    fs::last_write_time(root / "same time", time);

    expect_one_warning(recover(), "1 more");
    EXPECT_EQ(tree(), (Tree{{"in place", start + "one"},
                            {"renamed", start + "two"},
                            {"same time", "committed"},
                            {"untouched", "committed"}}));
    EXPECT_THAT(kept(), testing::UnorderedElementsAre("committed", "committed", start + "six"));
}

TEST_F(ByHand, WorkInAFolderThatTheCommitRemovesSurvives) {
    for (const std::string folder : {"added", "edited", "untouched"}) {
        given({{folder + "/deep/old", "old"}, {folder + "/saved", "saved"}});
    }
    crash_in(
        [](const Docs& docs) {
            for (const auto& folder : docs.list()) {
                docs.rename(folder / "saved", folder.string() + ".txt");
                docs.remove_all(folder);
            }
        },
        Dies::after_the_decision);
    given({{"added/deep/new", "work"}, {"edited/deep/old", "own"}});
    expect_one_warning(recover(), "the folder is kept as \".jtx/kept/");
    EXPECT_EQ(tree(),
              (Tree{{"added.txt", "saved"}, {"edited.txt", "saved"}, {"untouched.txt", "saved"}}));
    EXPECT_THAT(kept(), testing::UnorderedElementsAre("old", "work", "own"));
}

TEST_F(ByHand, ALinkThatWasPointedElsewhereStaysAndANewModeIsInherited) {
    given({{"link", "-> old"}, {"a", "old"}});
    crash_in([](const Docs& docs) { docs.remove("link"), docs.write("a", "new"); },
             Dies::after_the_decision);
    fs::remove(root / "link");
    given({{"link", "-> own"}});
    fs::permissions(root / "a", fs::perms(0400));
    expect_one_warning(recover(), "\"link\" was changed");
    EXPECT_EQ(tree(), (Tree{{"link", "-> own"}, {"a", "new"}}));
    EXPECT_EQ(mode_of(root / "a"), 0400U);
}

TEST_F(ByHand, ALinkOrFileInThePlaceOfAFolderIsLeftAloneAndHoldsNothingUp) {
    given({{"folder/gone", "old"}, {"other", "/"}});
    crash_in(
        [](const Docs& docs) {
            docs.write("folder/x", "x"), docs.remove("folder/gone"), docs.write("other/y", "y");
        },
        Dies::after_the_decision);
    fs::rename(root / "folder", temp / "outside");
    fs::remove(root / "other");
    given({{"folder", "-> ../outside"}, {"other", "own"}});
    expect_one_warning(recover(), "2 more");
    EXPECT_EQ(tree_of(temp / "outside"), (Tree{{"gone", "old"}}));
    EXPECT_THAT(kept(), ElementsAre("x", "y"));
    run([](const Docs& docs) { EXPECT_EQ(docs.read("other"), "own"); });
}

TEST_F(ByHand, RecoveryNeedsNoneOfTheEmptyThingsThatACleanUpDeletes) {
    given({{"a", "old"}, {"b", "old"}});
    crash_in([](const Docs& docs) { docs.remove("a"), docs.remove("b"); },
             Dies::after_the_decision);
    ASSERT_TRUE(fs::remove(root / ".jtx/stage") && fs::remove(root / ".jtx/lock"));
    EXPECT_THAT(recover().committed, SizeIs(1));
    EXPECT_THAT(tree(), IsEmpty());
}

TEST_F(ByHand, ABackupCanBeCopiedOverARootThatIsOpen) {
    const auto restore_after = [&](int commits_before, int commits_after) {
        for (int commit = 0; commit < commits_before; ++commit) {
            run(write_two);
        }
        const std::string backup = read_file(log).value();
        for (int commit = 0; commit < commits_after; ++commit) {
            run(write_two);
        }
        std::ofstream(log) << backup;
        run(write_two);
        Program({.root = root}).run([](const Docs& docs) {
            docs.append("count", "x"), docs.remove("a");
        });
    };
    restore_after(1, 1);
    restore_after(1, 20);
    restore_after(20, 0);
    EXPECT_EQ(tree(), (Tree{{"b", "new"}, {"count", "xxx"}}));
}

}  // namespace
}  // namespace jtx::test
