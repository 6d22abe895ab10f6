#include <cerrno>
#include <random>
#include <thread>

#include "files_support.hpp"
#include "log/log_format.hpp"

namespace jtx::test {
namespace {

using namespace std::literals;
using testing::AllOf;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::SizeIs;

using Body = std::function<void(Docs)>;

/// A root that cannot prepare, and so always decides, as a database does.
class Decider : public Files {
public:
    using Files::Files;
    [[nodiscard]] Traits traits() const override {
        return {.stage = Stage::database, .keeps_decisions = true};
    }
};

class Recovery : public RootTest {
protected:
    enum class Dies { before_the_decision, after_the_decision };

    /// Leaves the work of `body` prepared in the root.
    void crash_in(const Body& body, Dies when) {
        ChildProcess child([&] {
            Program doomed({.root = root}, [&](const Event& event) {
                if (event.kind ==
                    (when == Dies::before_the_decision ? EventKind::prepare : EventKind::commit)) {
                    crash();
                }
            });
            const auto db = add_decider(doomed, decider);
            doomed.manager.run([&](Transaction& tx) {
                tx.use(db).write("row", "row");
                body(tx.use(doomed.docs));
            });
        });
        ASSERT_EQ(child.wait(), ChildProcess::killed);
    }

    static Handle<Decider> add_decider(Program& to, const fs::path& path) {
        return to.manager.add<Decider>("db", {.root = path});
    }

    RecoveryReport recover() {
        add_decider(program, decider);
        return program.manager.recover();
    }

    static void write_two(const Docs& docs) {
        docs.write("a", "new");
        docs.write("b", "new");
    }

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

    fs::path decider = temp / "decider";
    fs::path log = root / ".jtx/log";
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

TEST_F(Recovery, NeverOverwritesWhatAPersonHasChangedSince) {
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

TEST_F(Recovery, DoesNotRepeatACommitThatWasApplied) {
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

TEST_F(Recovery, FollowsNoLinkThatHasReplacedAFolder) {
    given({{"folder", "/"}});
    crash_in([](const Docs& docs) { docs.write("folder/x", "x"); }, Dies::after_the_decision);
    fs::rename(root / "folder", temp / "outside");
    given({{"folder", "-> ../outside"}});
    EXPECT_THAT(recover().in_doubt, SizeIs(1));
    EXPECT_THAT(tree_of(temp / "outside"), IsEmpty());
    fs::remove(root / "folder");
    EXPECT_THAT(program.manager.recover().committed, SizeIs(1));
}

TEST_F(Recovery, ACopyOfADeciderDoesNotAnswerForItButAMovedOneDoes) {
    crash_in(write_two, Dies::before_the_decision);
    fs::copy(decider, temp / "copy", fs::copy_options::recursive);
    Program with_copy({.root = root});
    add_decider(with_copy, temp / "copy");
    EXPECT_THAT(with_copy.manager.recover().in_doubt, SizeIs(1));

    fs::rename(std::exchange(decider, temp / "moved"), temp / "moved");
    EXPECT_THAT(recover().rolled_back, SizeIs(1));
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
    expect_refusal("jtx-files 2 and whatever follows", "format version 2");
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

}  // namespace
}  // namespace jtx::test
