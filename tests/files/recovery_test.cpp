#include <cerrno>
#include <random>
#include <thread>

#include "crash_test.hpp"
#include "log/log_format.hpp"

namespace jtx::test {
namespace {

using namespace std::literals;
using testing::AllOf;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::SizeIs;

using Body = std::function<void(Docs)>;

class Recovery : public CrashTest {
protected:
    /// The log without its padding.
    [[nodiscard]] std::string log_text() const {
        const std::string bytes = read_file(log).value();
        return bytes.substr(0, bytes.find('\0'));
    }

    /// With that log, nothing can be used and nothing is changed.
    void expect_refusal(const std::string& text, const std::string& cause) {
        write_file(log, text);
        const Tree before = tree_of(root / ".jtx");
        Program later({.root = root});
        add_decider(later, decider);
        const auto report = later.manager.recover();
        ASSERT_THAT(report.in_doubt, SizeIs(1));
        EXPECT_THAT(report.in_doubt[0].reason, AllOf(HasSubstr(".jtx/log"), HasSubstr(cause)));
        EXPECT_THAT(later.running(write_two), fails_with(EBADMSG));
        later.manager.close();
        EXPECT_EQ(tree_of(root / ".jtx"), before);
    }
};

TEST_F(Recovery, RollsBackWhatWasNotDecided) {
    given({{"a", "old"}});
    crash_in(write_two, Dies::before_the_decision);
    EXPECT_THAT(recover().rolled_back, SizeIs(1));
    EXPECT_EQ(tree(), (Tree{{"a", "old"}}));
}

TEST_F(Recovery, OnePassLeavesNoAppendedBytesStaged) {
    crash_in([](const Docs& docs) { docs.append("a", "more"); }, Dies::after_the_decision);
    EXPECT_THAT(recover().committed, SizeIs(1));
    EXPECT_THAT(staged_in(root), IsEmpty());
}

TEST_F(Recovery, CommitsWhatWasDecidedWhateverItsNames) {
    Tree expected;
    for (const char* name : {"two words", "line\nbreak", "\xE6\x97\xA5\xE6\x9C\xAC", "\xFF\xFE",
                             "100%", "%41", "back\\slash", "-", " ", ".jtx2", "synced 99999"}) {
        expected[name] = name;
    }
    crash_in(
        [&](const Docs& docs) {
            for (const auto& [name, bytes] : expected) {
                docs.write(name, bytes);
            }
        },
        Dies::after_the_decision);
    EXPECT_THAT(tree(), IsEmpty());
    EXPECT_THAT(recover().committed, SizeIs(1));
    EXPECT_EQ(tree(), expected);
}

TEST_F(Recovery, APreparedBranchHoldsWhatItReadAndWrote) {
    given({{"read", "old"}, {"listed/x", "old"}, {"folder/written", "old"}, {"gone/x", "old"}});
    crash_in(
        [](const Docs& docs) {
            docs.write("folder/written",
                       docs.read("read").value() + docs.list("listed")[0].string());
            docs.remove_all("gone");
        },
        Dies::after_the_decision);

    Program stranger({.root = root, .lock_timeout = 20ms});
    for (const Body& held :
         std::vector<Body>{[](const Docs& docs) { docs.read("folder/written"); },
                           [](const Docs& docs) { docs.list("folder"); },
                           [](const Docs& docs) { docs.exists("gone/x"); },
                           [](const Docs& docs) { docs.write("folder/written", ""); },
                           [](const Docs& docs) { docs.write("read", ""); },
                           [](const Docs& docs) { docs.write("listed/y", ""); },
                           [](const Docs& docs) { docs.rename("folder", "elsewhere"); }}) {
        EXPECT_THROW(stranger.run(held), InDoubt);
    }
    stranger.run([](const Docs& docs) { docs.write("folder/free", docs.read("read").value()); });

    // Whoever knows the decider settles it on the way.
    add_decider(stranger, decider);
    stranger.run([](const Docs& docs) { EXPECT_EQ(docs.read("folder/written"), "oldx"); });
}

TEST_F(Recovery, WritesASmallFileAgainWhoseStagedCopyIsMissingOrTorn) {
    given({{"a", "old"}});
    fs::permissions(root / "a", fs::perms(0755));
    crash_in(write_two, Dies::after_the_decision);
    const Tree staged = staged_in(root);
    ASSERT_THAT(staged, SizeIs(2));
    fs::remove(root / ".jtx/stage" / staged.begin()->first);
    write_file(root / ".jtx/stage" / staged.rbegin()->first, "n");
    EXPECT_THAT(recover().committed, SizeIs(1));
    EXPECT_EQ(tree(), (Tree{{"a", "new"}, {"b", "new"}}));
    EXPECT_EQ(mode_of(root / "a"), 0755U);
}

// btrfs can bring back a slot that an earlier recovery has replaced by a new file.
TEST_F(Recovery, AnOldSlotBesideItsCarriedFileIsNoEdit) {
    crash_in(write_two, Dies::after_the_decision);
    const Tree staged = staged_in(root);
    ChildProcess recoverer([&] {
        Program other({.root = root});
        add_decider(other, decider);
        other.manager.recover();
        crash();
    });
    ASSERT_EQ(recoverer.wait(), ChildProcess::killed);
    write_file(root / ".jtx/stage" / staged.begin()->first, "n");
    EXPECT_THAT(recover().failed, IsEmpty());
    EXPECT_EQ(tree(), (Tree{{"a", "new"}, {"b", "new"}}));
}

TEST_F(Recovery, TheLogCarriesAFileOnlyForThoseWhoMayReadItAndOnlyForAWhile) {
    given({{"public", ""}, {"private", ""}, {"closed/public", ""}});
    for (const auto& [path, mode] : std::map<std::string, unsigned>{{".", 0755},
                                                                    {"public", 0644},
                                                                    {"private", 0640},
                                                                    {"closed", 0750},
                                                                    {"closed/public", 0644}}) {
        fs::permissions(root / path, fs::perms(mode));
    }
    const auto db = add_decider(program, decider);
    const auto is_carried = [&](const char* path, const std::string& secret) {
        program.manager.run([&](Transaction& tx) {
            tx.use(db).write("row", "row");
            tx.use(program.docs).write(path, secret);
        });
        return log_text().find(secret) != std::string::npos;
    };
    EXPECT_TRUE(is_carried("public", "first"));
    EXPECT_FALSE(is_carried("private", "second"));
    EXPECT_FALSE(is_carried("closed/public", "third"));
    fs::permissions(root, fs::perms(0750));
    EXPECT_TRUE(is_carried("private", "fourth"));
    fs::permissions(root, fs::perms(0755));
    EXPECT_TRUE(is_carried("public", "fifth"));
    EXPECT_THAT(log_text(), Not(HasSubstr("fourth")));
    EXPECT_EQ(mode_of(log), 0644U);
    program.manager.close();
    EXPECT_THAT(log_text(), Not(HasSubstr("fifth")));
}

TEST_F(Recovery, ATornTailIsNormal) {
    crash_in(write_two, Dies::after_the_decision);
    const std::string text = log_text();
    const std::string batch = text.substr(text.find("prepare ") + 8, 18);
    // A whole record beyond the tear does not count, then or later.
    const std::string stale =
        detail::files::encode({.type = detail::files::Record::Type::aborted, .batch = batch});
    write_file(log, text + "commit 01" + std::string(2000, '\0') + stale);
    EXPECT_THAT(recover().committed, SizeIs(1));
    EXPECT_EQ(tree(), (Tree{{"a", "new"}, {"b", "new"}}));
    EXPECT_THAT(read_file(log).value(), Not(HasSubstr(stale)));
}

TEST_F(Recovery, ASyncMarkWithoutAnOffsetProvesNothing) {
    crash_in(write_two, Dies::after_the_decision);
    write_file(log, log_text() + "torn\nsynced 0b8b9398\n");
    EXPECT_THAT(recover().committed, SizeIs(1));
}

TEST_F(Recovery, DamageBeforeTheLastSyncStopsItAndDeletesNothing) {
    crash_in(write_two, Dies::after_the_decision);
    const std::string text = log_text();
    for (std::size_t at = 0; at < text.rfind("synced "); ++at) {
        std::string damaged = text;
        damaged[at] = at % 2 == 0 ? '\0' : '?';
        expect_refusal(damaged, "damaged at byte");
    }
    expect_refusal("", "damaged at byte 0");
    write_file(log, text);
    EXPECT_THAT(recover().committed, SizeIs(1));
}

TEST_F(Recovery, ANewerFormatIsRefusedAndLeftAlone) {
    crash_in(write_two, Dies::after_the_decision);
    const std::string text = log_text();
    fs::remove(root / ".jtx/lock");
    expect_refusal("jtx-files 3 and whatever follows", "format version 3");
    write_file(log, text);
    EXPECT_THAT(recover().committed, SizeIs(1));
}

TEST_F(Recovery, ALogCannotSendItOutOfTheRoot) {
    using detail::files::Change;
    Program({.root = root}).run(write_two);
    write_file(temp / "outside", "safe");
    const std::string text = log_text();
    const auto removing = [&](const std::string& path) {
        return text + detail::files::encode({.type = detail::files::Record::Type::commit,
                                             .batch = "0-1",
                                             .changes = {{Change::Type::drop, 1, path}}});
    };
    expect_refusal(removing("../outside"), "makes no sense");
    expect_refusal(removing(".jtx/lock"), "makes no sense");
    write_file(log, removing(temp / "outside"));
    const auto report = Program({.root = root}).manager.recover();
    ASSERT_THAT(report.in_doubt, SizeIs(1));
    EXPECT_THAT(report.in_doubt[0].reason, HasSubstr("allow_links_out"));
    EXPECT_EQ(read_file(temp / "outside"), "safe");
}

TEST_F(Recovery, RandomKillsLeaveEveryCommitWhole) {
    const auto advance = [](const Docs& docs) {
        const std::string next = std::to_string(std::stoi(docs.read("count").value()) + 1);
        docs.write("count", next);
        docs.remove_all("previous");
        docs.rename("current", "previous");
        docs.write("current/count", next);
    };
    given({{"count", "1"}, {"current/count", "1"}, {"previous/count", "0"}});
    std::mt19937 random(static_cast<unsigned>(GTEST_FLAG_GET(random_seed)));
    for (int round = 0; round < 40 && !HasFailure(); ++round) {
        const auto before = read_file(root / "count");
        ChildProcess child([&] {
            while (true) {
                run(advance);
            }
        });
        ASSERT_TRUE(eventually([&] { return read_file(root / "count") != before; }));
        std::this_thread::sleep_for(std::chrono::microseconds(random() % 3000));
        EXPECT_EQ(child.kill(), ChildProcess::killed);
        EXPECT_THAT(program.manager.recover().in_doubt, IsEmpty());
        const std::string count = read_file(root / "count").value();
        EXPECT_EQ(tree(), (Tree{{"count", count},
                                {"current", "/"},
                                {"current/count", count},
                                {"previous", "/"},
                                {"previous/count", std::to_string(std::stoi(count) - 1)}}));
    }
}

}  // namespace
}  // namespace jtx::test
