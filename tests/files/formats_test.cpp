#include "crash_test.hpp"

namespace jtx::test {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::SizeIs;

// The fixtures are two roots of one transaction, killed while the one that decides was renaming.
class Version1 : public RootTest {
protected:
    void load(const char* fixture) const {
        fs::copy(fs::path(JTX_FIXTURES) / "version-1" / fixture, root, fs::copy_options::recursive);
    }

    const Tree committed{{"archive", "/"},
                         {"archive/draft.txt", "draft\n"},
                         {"index.txt", "new index\n"},
                         {"new invoice.txt", "invoice\n"}};
};

TEST_F(Version1, AHalfAppliedCommitIsCompletedAtFirstUse) {
    load("half-applied");
    run([](const Docs& docs) { EXPECT_FALSE(docs.exists("unrelated")); });
    EXPECT_EQ(tree(), committed);
}

TEST_F(Version1, AHalfAppliedCommitIsListedUntilItIsCompleted) {
    load("half-applied");
    const Tree before = tree_of(root / ".jtx");
    const auto lines = program.manager.in_doubt();
    ASSERT_THAT(lines, SizeIs(1));
    EXPECT_THAT(lines[0].reason, HasSubstr("new invoice.txt"));
    EXPECT_EQ(tree_of(root / ".jtx"), before);
    program.manager.recover();
    EXPECT_THAT(program.manager.in_doubt(), IsEmpty());
}

TEST_F(Version1, AnUpgradeKeepsTheIdentityAndThePreparedBranch) {
    load("prepared");
    const Listing before = Files({.root = root}).list_prepared(no_deadline);
    run([](const Docs& docs) { docs.write("other", "other"); });
    EXPECT_THAT(read_file(root / ".jtx/log").value(), testing::StartsWith("jtx-files 2 "));
    const Listing after = Files({.root = root}).list_prepared(no_deadline);
    EXPECT_EQ(after.identity, before.identity);
    ASSERT_EQ(after.branches, before.branches);
    program.manager.resolve(after.branches.at(0).transaction, Verdict::commit);
    fs::remove(root / "other");
    EXPECT_EQ(tree(), committed);
}

TEST_F(Version1, ACopyIsKnownByItsInodesOrItsTimes) {
    load("prepared");
    const auto copied = [&] { return Files({.root = root}).list_prepared(no_deadline).copied; };
    EXPECT_THAT(copied(), SizeIs(1));
    given({{"index.txt", "edited"}, {"stale.txt", "edited"}});
    EXPECT_THAT(copied(), IsEmpty());
    const fs::path log = root / ".jtx/log";
    fs::last_write_time(log, fs::last_write_time(log) - std::chrono::hours(1));
    EXPECT_THAT(copied(), SizeIs(1));
    fs::remove_all(root / ".jtx");
}

TEST_F(Version1, APreparedBranchIsListedAndCommitted) {
    load("prepared");
    const auto branches = program.manager.in_doubt();
    ASSERT_THAT(branches, SizeIs(1));
    EXPECT_THAT(program.manager.resolve(branches[0].transaction.value(), Verdict::commit).committed,
                SizeIs(1));
    EXPECT_EQ(tree(), committed);
}

TEST_F(Version1, AnEditThatStopsAPartOfACommitIsReportedAtFirstUse) {
    load("half-applied");
    given({{"new invoice.txt", "own"}});
    run([](const Docs& docs) { EXPECT_EQ(docs.read("new invoice.txt"), "own"); });
    EXPECT_THAT(std::exchange(program.errors, {}), ElementsAre(HasSubstr(".jtx/kept/")));
}

// The same two roots in format 2. The log carries the new files, and their staged copies are as a
// power loss may leave them: one is missing and one is torn.
class Version2 : public Version1 {
protected:
    void load(const char* fixture) const {
        fs::copy(fs::path(JTX_FIXTURES) / "version-2" / fixture, root, fs::copy_options::recursive);
    }
};

TEST_F(Version2, AHalfAppliedCommitIsCompletedAtFirstUse) {
    load("half-applied");
    run([](const Docs& docs) { EXPECT_FALSE(docs.exists("unrelated")); });
    EXPECT_EQ(tree(), committed);
    EXPECT_THAT(Files({.root = root}).list_decisions(no_deadline), SizeIs(1));
}

TEST_F(Version2, APreparedBranchIsListedAsCopiedAndCommitted) {
    load("prepared");
    const Listing listing = Files({.root = root}).list_prepared(no_deadline);
    ASSERT_THAT(listing.copied, SizeIs(1));
    EXPECT_THAT(Files({.root = root}).former_identities(no_deadline), SizeIs(2));
    EXPECT_THAT(program.manager.resolve(listing.copied[0], Verdict::commit).committed, SizeIs(1));
    EXPECT_EQ(tree(), committed);
}

TEST_F(Version2, BothRootsRecoverTogether) {
    load("prepared");
    fs::copy(fs::path(JTX_FIXTURES) / "version-2/half-applied", temp / "decider",
             fs::copy_options::recursive);
    program.manager.add<Files>("decider", {.root = temp / "decider"});
    EXPECT_THAT(program.manager.recover().committed, SizeIs(1));
    EXPECT_EQ(tree(), committed);
    EXPECT_EQ(tree_of(temp / "decider"), committed);
}

}  // namespace
}  // namespace jtx::test
