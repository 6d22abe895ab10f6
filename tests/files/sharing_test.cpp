#include <atomic>
#include <list>
#include <thread>

#include <sys/wait.h>
#include <unistd.h>

#include "files_support.hpp"
#include "support/platform/byte_locks.hpp"

namespace jtx::test {
namespace {

using namespace std::literals;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::ThrowsMessage;

using Body = std::function<void(Docs)>;

class Sharing : public RootTest {
protected:
    /// Runs `mine`, and commits `theirs` before it commits.
    std::function<void()> overtaken(const Body& mine, const Body& theirs, const Mode& mode = {}) {
        return running(
            [this, mine, theirs](const Docs& docs) {
                mine(docs);
                run(theirs, {.propagation = Propagation::requires_new});
            },
            mode);
    }

    static void on_threads(int count, const std::function<void(int)>& body) {
        std::vector<std::jthread> threads;
        threads.reserve(static_cast<std::size_t>(count));
        for (int thread = 0; thread < count; ++thread) {
            threads.emplace_back([&, thread] { EXPECT_NO_THROW(body(thread)); });
        }
    }

    /// Commits to this root and another, and calls `hold` while it has their locks.
    void commit_and_hold(const std::function<void()>& hold) {
        Program& holder =
            holders.emplace_back(Files::Options{.root = root}, [hold](const Event& event) {
                if (event.kind == EventKind::prepare) {
                    hold();
                }
            });
        const auto other = holder.manager.add<Files>("other", {.root = temp / "other"});
        holder.manager.run([&](Transaction& tx) {
            tx.use(holder.docs).write("held", "held");
            tx.use(other).write("held", "held");
        });
    }

    /// They stay open, since closing rewrites the log and so empties its queue of waiters.
    std::list<Program> holders;
};

TEST_F(Sharing, WhateverWasReadIsCheckedAtTheCommit) {
    const std::vector<std::pair<Body, Body>> races{
        {[](const Docs& docs) { docs.read("a/file"); },
         [](const Docs& docs) { docs.write("a/file", "new"); }},
        {[](const Docs& docs) { docs.read("a/file", [](std::istream&) {}); },
         [](const Docs& docs) { docs.rename("a", "b"); }},
        {[](const Docs& docs) { docs.read("a/missing"); },
         [](const Docs& docs) { docs.write("a/missing", ""); }},
        {[](const Docs& docs) { docs.exists("a/file"); },
         [](const Docs& docs) { docs.remove("a/file"); }},
        {[](const Docs& docs) { docs.size("a/file"); },
         [](const Docs& docs) { docs.append("a/file", "er"); }},
        {[](const Docs& docs) { docs.list("a"); },
         [](const Docs& docs) { docs.write("a/more", ""); }},
        {[](const Docs& docs) { docs.copy("a", "copy"); },
         [](const Docs& docs) { docs.write("a/file", "new"); }},
        {[](const Docs& docs) { docs.remove_all("a"); },
         [](const Docs& docs) { docs.write("a/more", ""); }},
        {[](const Docs& docs) { docs.rename("a/file", "mine"); },
         [](const Docs& docs) { docs.rename("a/file", "theirs"); }},
        {[](const Docs& docs) { docs.write("b/x", ""); },
         [](const Docs& docs) { docs.write("b", "a file"); }},
        {[](const Docs& docs) { EXPECT_THROW(docs.rename("b", "c"), ResourceError); },
         [](const Docs& docs) { docs.write("b", ""); }},
    };
    for (std::size_t race = 0; race < races.size(); ++race) {
        fs::remove_all(root / "a");
        fs::remove_all(root / "b");
        given({{"a/file", "old"}});
        const auto mine = [&](const Docs& docs) {
            races[race].first(docs);
            docs.write("result", "x");
        };
        EXPECT_THROW(overtaken(mine, races[race].second)(), Conflict) << race;
        EXPECT_FALSE(fs::exists(root / "result")) << race;
    }
}

TEST_F(Sharing, AnEditByAnotherProgramIsAConflictEvenIfItKeepsSizeAndTime) {
    given({{"a", "1"}});
    const auto increment = [&](const Docs& docs) {
        docs.write("a", docs.read("a").value() + "+1");
        const auto time = fs::last_write_time(root / "a");
        given({{"a", "2"}});
        fs::last_write_time(root / "a", time);
    };
    EXPECT_THAT(running(increment), ThrowsMessage<Conflict>(HasSubstr("\"a\" has changed")));
}

TEST_F(Sharing, AReadCountsEvenAfterItsSavepointIsRolledBack) {
    const auto mine = [&](const Docs& docs) {
        auto nested = program.manager.request({.propagation = Propagation::nested});
        docs.write("draft", "draft");
        const bool found = docs.exists("a");
        nested.rollback();
        docs.write("result", found ? "found" : "missing");
    };
    EXPECT_THROW(overtaken(mine, [](const Docs& docs) { docs.write("a", "a"); })(), Conflict);
}

TEST_F(Sharing, ATransactionThatOnlyReadsIsCheckedFromRepeatableReadOn) {
    const Body read = [](const Docs& docs) { docs.read("a"); };
    const Body write = [](const Docs& docs) { docs.append("a", "x"); };
    EXPECT_NO_THROW(overtaken(read, write)());
    EXPECT_THROW(overtaken(read, write, {.isolation = Isolation::repeatable_read})(), Conflict);
    EXPECT_THROW(
        overtaken(read, write, {.isolation = Isolation::serializable, .read_only = true})(),
        Conflict);
}

TEST_F(Sharing, WritesThatReadNothingNeverConflict) {
    on_threads(8, [&](int thread) {
        for (int round = 0; round < 15; ++round) {
            run([&](const Docs& docs) {
                docs.write(std::to_string(round) + "/" + std::to_string(thread), "x");
                docs.write("last", "x");
                docs.append("log", "x");
            });
        }
    });
    EXPECT_EQ(read_file(root / "log"), std::string(120, 'x'));
    EXPECT_EQ(tree().size(), 15 + 120 + 2U);
}

TEST_F(Sharing, ThreadsAndProcessesLoseNoUpdateAndSeeNoHalfCommit) {
    const auto number = [](const Docs& docs, const char* path) {
        return std::stoi(docs.read(path).value_or("0"));
    };
    const auto increment = [&](const Docs& docs) {
        const std::string next = std::to_string(number(docs, "a") + 1);
        docs.write("a", next);
        docs.remove_all("tree");
        docs.write("tree/b", next);
    };
    // "a" is put in place first, and "tree" is missing for a moment.
    const auto look = [&](const Docs& docs) {
        const int first = number(docs, "a");
        EXPECT_GE(number(docs, "tree/b"), first);
    };
    const auto work = [&] {
        std::atomic<int> writers = 2;
        on_threads(3, [&](int thread) {
            while (thread == 0 && writers > 0) {
                run(look, {.read_only = true});
            }
            for (int round = 0; round < 20 && thread != 0; ++round) {
                EXPECT_NO_THROW(run(increment, {.attempts = 1000}));
            }
            writers -= thread != 0 ? 1 : 0;
        });
    };
    std::list<ChildProcess> children;
    children.emplace_back(work);
    children.emplace_back(work);
    for (auto& child : children) {
        EXPECT_EQ(child.wait(), 0);
    }
    EXPECT_EQ(tree(), (Tree{{"a", "80"}, {"tree", "/"}, {"tree/b", "80"}}));
}

TEST_F(Sharing, TheWaitForAnotherCommitIsBoundedAndSparesOtherPaths) {
    given({{"a", "a"}});
    Program hasty({.root = root, .lock_timeout = 20ms});
    const Body write = [](const Docs& docs) { docs.write("held", "b"); };
    commit_and_hold([&] {
        std::jthread([&] {
            EXPECT_THAT(hasty.running(write), ThrowsMessage<Conflict>(HasSubstr("\"held\"")));
            EXPECT_THROW(run(write, {.timeout = 20ms}), Timeout);
            hasty.run([](const Docs& docs) { docs.write("b", docs.read("a").value()); });
        });
    });
    EXPECT_NO_THROW(hasty.run(write));
}

TEST_F(Sharing, ABranchKnowsWhetherAnotherProcessWaitsForIt) {
    class Watched : public Files {
    public:
        struct Options {
            fs::path root;
            Branch** branch;
        };
        explicit Watched(const Options& options) : Files({options.root}), branch_(options.branch) {}
        std::unique_ptr<Branch> begin(Context& context) override {
            auto branch = Files::begin(context);
            *branch_ = branch.get();
            return branch;
        }

    private:
        Branch** branch_;
    };
    ChildProcess waiter([&] {
        ASSERT_TRUE(eventually([&] { return fs::exists(temp / "go"); }));
        Program({.root = root, .lock_timeout = 60s}).run([](const Docs& docs) {
            docs.append("held", ", later");
        });
    });
    Branch* branch = nullptr;
    Manager manager(program.errors, [&](const Event& event) {
        if (event.kind == EventKind::prepare) {
            EXPECT_FALSE(branch->is_awaited());
            write_file(temp / "go", "");
            EXPECT_TRUE(eventually([&] { return branch->is_awaited(); }));
        }
    });
    const auto watched = manager.add<Watched>("watched", {root, &branch});
    const auto other = manager.add<Files>("other", {.root = temp / "other"});
    manager.run([&](Transaction& tx) {
        tx.use(watched).write("held", "first");
        tx.use(other).write("held", "first");
    });
    EXPECT_EQ(waiter.wait(), 0);
    EXPECT_EQ(read_file(root / "held"), "first, later");
}

TEST_F(Sharing, WhoeverWaitsForAPathGetsItBeforeThoseWhoComeLater) {
    const auto appending = [&](const char* text) {
        return [this, text] {
            Program({.root = root, .lock_timeout = 60s}).run([&](const Docs& docs) {
                docs.append("held", text);
            });
        };
    };
    ChildProcess first([&] {
        ASSERT_TRUE(eventually([&] { return fs::exists(temp / "go"); }));
        appending(", first")();
    });
    commit_and_hold([&] {
        write_file(temp / "go", "");
        EXPECT_TRUE(eventually(
            [&] { return read_file(root / ".jtx/log")->find("\nwait ") != std::string::npos; }));
        // It must not be stopped with the root's lock, which this commit needs once more.
        const auto lock = detail::ByteLocks::on_file(root / ".jtx/lock");
        EXPECT_TRUE(
            eventually([&] { return lock->try_lock(0, 1, detail::ByteLocks::Kind::exclusive); }));
        first.signal(SIGSTOP);
        EXPECT_EQ(::waitpid(first.pid(), nullptr, WUNTRACED), first.pid());
    });
    const Body write = [](const Docs& docs) { docs.write("held", "overtaken"); };
    EXPECT_THROW(run(write, {.timeout = 20ms}), Timeout);
    first.signal(SIGCONT);
    EXPECT_EQ(first.wait(), 0);
    EXPECT_EQ(read_file(root / "held"), "held, first");
}

TEST_F(Sharing, RecoveryDoesNotTakeTheBranchOfALivingOwnerForFinished) {
    Program hasty({.root = root, .lock_timeout = 20ms});
    hasty.manager.add<Files>("other", {.root = temp / "other", .lock_timeout = 20ms});
    const auto recover = [&] {
        const auto report = hasty.manager.recover();
        EXPECT_THAT(report.in_doubt, testing::SizeIs(1));
        EXPECT_THAT(report.committed, IsEmpty());
        EXPECT_THAT(report.rolled_back, IsEmpty());
    };
    // Once before the decision, and once after it.
    int pauses = 0;
    Program owner({.root = root}, [&](const Event& event) {
        if ((event.kind == EventKind::prepare || event.kind == EventKind::commit) &&
            !event.resource.empty() && ++pauses <= 2) {
            std::jthread(recover).join();
        }
    });
    const auto other = owner.manager.add<Files>("other", {.root = temp / "other"});
    owner.manager.run([&](Transaction& tx) {
        tx.use(owner.docs).write("a", "a");
        tx.use(other).write("a", "a");
    });
    EXPECT_EQ(pauses, 3);
    EXPECT_EQ(tree(), tree_of(temp / "other"));
}

TEST_F(Sharing, TwoNamesForOneRootDoNotWaitForEachOther) {
    given({{"a", "a"}});
    const auto twin = program.manager.add<Files>("twin", {.root = root / "."});
    const auto copy_to = [&](const char* path) {
        program.manager.run([&](Transaction& tx) {
            tx.use(twin).write(path, tx.use(program.docs).read("a").value());
        });
    };
    EXPECT_THROW(copy_to("a"), SelfDeadlock);
    copy_to("b");
    EXPECT_EQ(tree(), (Tree{{"a", "a"}, {"b", "a"}}));
}

TEST_F(Sharing, AForkedChildCannotHarmItsParentsTransaction) {
    auto tx = program.manager.request();
    const Docs docs = tx.use(program.docs);
    docs.write("parent", "parent");
    ChildProcess child([&] {
        EXPECT_THROW(docs.write("parent", "child"), UsageError);
        EXPECT_THROW(tx.commit(), UsageError);
        {
            const Transaction dropped = std::move(tx);
        }
        Program own({.root = root});
        own.manager.recover();
        own.run([](const Docs& its) { its.write("child", "child"); });
    });
    EXPECT_EQ(child.wait(), 0);
    tx.commit();
    EXPECT_EQ(tree(), (Tree{{"child", "child"}, {"parent", "parent"}}));
}

TEST_F(Sharing, AForkedChildDoesNotReleaseItsParentsLock) {
    commit_and_hold([&] {
        ChildProcess child([&] {
            Program hasty({.root = root, .lock_timeout = 20ms});
            EXPECT_THROW(hasty.run([](const Docs& docs) { docs.write("held", "b"); }), Conflict);
        });
        EXPECT_EQ(child.wait(), 0);
    });
}

TEST_F(Sharing, AForkedChildDoesNotKeepADeadParentsLockAlive) {
    write_file(temp / "stay", "");
    ChildProcess parent([&] {
        commit_and_hold([&] {
            if (::fork() == 0) {
                eventually([&] { return !fs::exists(temp / "stay"); });
            }
            crash();
        });
    });
    EXPECT_EQ(parent.wait(), ChildProcess::killed);
    program.manager.add<Files>("other", {.root = temp / "other"});
    EXPECT_THAT(program.manager.recover().in_doubt, IsEmpty());
    run([](const Docs& docs) { docs.write("held", "b"); });
    fs::remove(temp / "stay");
}

TEST_F(Sharing, RecoveryDeletesWhatTheDeadStagedAndKeepsWhatTheLivingDo) {
    ChildProcess dead([&] {
        run([&](const Docs& docs) {
            docs.write("dead", "dead");
            write_file(temp / "dead", "");
            eventually([] { return false; });
        });
    });
    ChildProcess living([&] {
        run([&](const Docs& docs) {
            docs.write("living", "living");
            write_file(temp / "living", "");
            eventually([&] { return fs::exists(temp / "go"); });
        });
    });
    ASSERT_TRUE(
        eventually([&] { return fs::exists(temp / "dead") && fs::exists(temp / "living"); }));
    run([&](const Docs& docs) {
        docs.write("own", "own");
        dead.kill();
        EXPECT_EQ(staged_in(root).size(), 3U);
        program.manager.recover();
        EXPECT_THAT(staged_in(root),
                    testing::UnorderedElementsAre(testing::Pair(testing::_, "living"),
                                                  testing::Pair(testing::_, "own")));
    });
    write_file(temp / "go", "");
    EXPECT_EQ(living.wait(), 0);
    EXPECT_EQ(tree(), (Tree{{"living", "living"}, {"own", "own"}}));
}

TEST_F(Sharing, ACleanUpOfEmptyFoldersDoesNoHarm) {
    run([](const Docs& docs) { docs.write("a", "1"); });
    ASSERT_TRUE(fs::remove(root / ".jtx/stage"));
    run([](const Docs& docs) { docs.write("b", "2"); });
    ASSERT_TRUE(fs::remove(root / ".jtx/stage"));
    run([](const Docs& docs) { docs.rename("a", "new/a"); });
    EXPECT_EQ(tree(), (Tree{{"b", "2"}, {"new", "/"}, {"new/a", "1"}}));
    ASSERT_TRUE(fs::remove(root / ".jtx/stage"));
    run([](const Docs& docs) { docs.remove_all("new"); });
    EXPECT_EQ(tree(), (Tree{{"b", "2"}}));
}

}  // namespace
}  // namespace jtx::test
