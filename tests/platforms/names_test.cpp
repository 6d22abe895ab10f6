#include <cerrno>

#include "support.hpp"

// These run on whatever disk holds the temporary folder, and expect what that disk does itself.

namespace jtx::test {
namespace {

using testing::ElementsAre;

class RealNames : public OneRoot {
protected:
    /// Whether the disk takes two names for one.
    bool are_one(const fs::path& name, const fs::path& other) {
        write_file(temp / "trial" / name, "");
        return fs::exists(temp / "trial" / other);
    }

    void check_spellings(const fs::path& name, const fs::path& other) {
        const bool one = are_one(name, other);
        run([&](const Docs& in) {
            in.append(name, "1");
            in.append(other, "2");
            EXPECT_EQ(in.read(name), one ? "12" : "1");
            in.write("in" / name / "x", "3");
            in.write("in" / other / "y", "4");
        });
        run([&](const Docs& in) {
            in.append(other, "5");
            in.append(name, "6");
        });
        EXPECT_EQ(read_file(root / name), one ? "1256" : "16");
        EXPECT_EQ(names_in(root / "in" / name).size(), one ? 2U : 1U);
        run([&](const Docs& in) { in.rename(name, other); });
        EXPECT_EQ(read_file(root / other), one ? "1256" : "16");
        EXPECT_EQ(names_in(root).size(), 2U);
    }
};

TEST_F(RealNames, TheDiskIsOfTheKindThatTheRunExpects) {
    const auto expected = detail::environment_variable("JTX_IGNORES_CASE");
    // Where the run does not say, the disk must at least be of one kind.
    EXPECT_EQ(are_one("a", "A"), expected ? expected == "1" : are_one("b", "B"));
}

TEST_F(RealNames, CaseCountsAsTheDiskSays) {
    check_spellings("name.txt", "NAME.txt");
}

TEST_F(RealNames, CaseBeyondAsciiCountsAsTheDiskSays) {
    check_spellings(u8"ärger-я", u8"Ärger-Я");
}

TEST_F(RealNames, AccentsCountAsTheDiskSays) {
    check_spellings(u8"caf\u00E9", u8"cafe\u0301");
}

TEST_F(RealNames, ARenameCanChangeTheCaseAlone) {
    write_file(temp / "trial/Upper", "");
    const bool lists_case = names_in(temp / "trial").front() == "Upper";
    write_file(root / "folder/a.txt", "old");
    run([](const Docs& in) { in.rename("folder/a.txt", "folder/A.txt"); });
    run([](const Docs& in) { in.rename("folder", "Folder"); });
    EXPECT_THAT(names_in(root), ElementsAre(lists_case ? "Folder" : "folder"));
    EXPECT_THAT(names_in(root / "Folder"), ElementsAre(lists_case ? "A.txt" : "a.txt"));
    EXPECT_EQ(read_file(root / "Folder/A.txt"), "old");
}

TEST_F(RealNames, AWriteUnderAnotherSpellingConflictsWithARead) {
    write_file(root / "count", "1");
    auto tx = manager.request();
    tx.use(docs).write("copy", tx.use(docs).read("count").value());
    manager.run({.propagation = Propagation::requires_new},
                [&](Transaction& inner) { inner.use(docs).write("COUNT", "2"); });
    if (are_one("a", "A")) {
        EXPECT_THROW(tx.commit(), Conflict);
    } else {
        EXPECT_NO_THROW(tx.commit());
    }
}

TEST_F(RealNames, NoSpellingReachesTheState) {
    const auto write_log = [&] { run([](const Docs& in) { in.write(".JTX/log", "mine"); }); };
    for (int round = 0; round < 2; ++round) {  // At first there is no state.
        if (are_one("a", "A")) {
            EXPECT_THROW(write_log(), UsageError);
        } else {
            write_log();
        }
        run([](const Docs& in) { in.write("other", "x"); });
        EXPECT_THAT(read_file(root / ".jtx/log").value(), testing::StartsWith("jtx-files"));
    }
}

TEST_F(RealNames, WhatWindowsGivesAMeaningIsRefusedThereAndStoredElsewhere) {
    for (const char* name : {"..\\x", "C:x", "C:\\x", "\\x", "a:b", "nul.txt", "con", "aux.txt",
                             "COM1", "dot.", "space ", ".jtx.", ".jtx ", ".jtx\\log",
                             ".jtx::$INDEX_ALLOCATION", "what?", "a*", "\\\\?\\C:\\x", ".. "}) {
        const auto write = [&] { run([&](const Docs& in) { in.write(name, name); }); };
        if (on_windows) {
            EXPECT_THAT(write, testing::AnyOf(testing::Throws<UsageError>(), fails_with(EINVAL)))
                << name;
        } else {
            write();
            EXPECT_EQ(read_file(root / name), name);
        }
    }
    run([](const Docs& in) { in.write(fs::path("a") / "b", "x"); });
    EXPECT_EQ(read_file(root / "a/b"), "x");
    EXPECT_EQ(names_in(root).size(), on_windows ? 1U : 20U);
    EXPECT_THAT(names_in(temp.path()), ElementsAre("root"));
}

TEST_F(RealNames, ANameTooLongChangesNothing) {
    const auto write = [](const Docs& in) {
        in.write("short", "x");
        in.write(std::string(256, 'n'), "x");
    };
    run([](const Docs& in) { in.write(std::string(255, 'n'), "fits"); });
    EXPECT_THAT([&] { run(write); }, fails_with(ENAMETOOLONG));
    EXPECT_THAT(names_in(root), ElementsAre(std::string(255, 'n')));
}

TEST_F(RealNames, AReadOnlyFileIsReplacedCopiedAndRemoved) {
    write_file(root / "a", "old");
    fs::permissions(root / "a", fs::perms{0444});
    const auto before = fs::status(root / "a").permissions();
    run([](const Docs& in) { in.write("a", "new"); });
    run([](const Docs& in) {
        in.append("a", "er");
        in.copy("a", "folder/b");
    });
    EXPECT_EQ(read_file(root / "a"), "newer");
    EXPECT_EQ(fs::status(root / "a").permissions(), before);
    run([](const Docs& in) { in.remove("a"); });
    run([](const Docs& in) { in.remove_all("folder"); });
    EXPECT_THAT(names_in(root), testing::IsEmpty());
    EXPECT_THAT(names_in(root / ".jtx/stage"), testing::IsEmpty());
}

// The fixtures were made on Linux.
TEST_F(RealNames, ARootThatCrashedOnAnotherSystemIsRecovered) {
    for (const std::string version : {"version-1", "version-2"}) {
        const fs::path fixture = fs::path(JTX_FIXTURES) / version / "half-applied";
        fs::copy(fixture, temp / version, fs::copy_options::recursive);
        manager.add<Files>(version, {.root = temp / version});
        EXPECT_THAT(manager.recover().in_doubt, testing::IsEmpty());
        EXPECT_EQ(read_file(temp / version / "index.txt"), "new index\n");
        EXPECT_EQ(read_file(temp / version / "new invoice.txt"), "invoice\n");
    }
}

}  // namespace
}  // namespace jtx::test
