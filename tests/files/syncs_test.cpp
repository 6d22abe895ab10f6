// How many syncs a commit takes, in which order, and what it holds meanwhile.

#include <thread>

#include "simulated_roots.hpp"

namespace jtx::test {
namespace {

TEST_F(Simulated, EachKindOfTransactionTakesAFixedNumberOfSyncs) {
    EXPECT_EQ(syncs_of([](const Docs& a, const Docs&) { EXPECT_TRUE(a.read("one")); }), 0);
    // The file and its folder.
    EXPECT_EQ(syncs_of([](const Docs& a, const Docs&) { a.write("one", "x"); }), 2);
    EXPECT_EQ(syncs_of([](const Docs& a, const Docs&) { a.append("one", "x"); }), 2);
    EXPECT_EQ(syncs_of([](const Docs& a, const Docs&) { a.rename("two", "three"); }), 1);
    EXPECT_EQ(syncs_of([](const Docs& a, const Docs&) { a.remove("three"); }), 1);
    // The log, the staging folder, the folder and the log again.
    EXPECT_EQ(syncs_of([](const Docs& a, const Docs&) { a.remove_all("other"); }), 4);
    // The log, and then each file.
    EXPECT_EQ(syncs_of([](const Docs& a, const Docs&) { a.write("x", "x"), a.write("y", "y"); }),
              3);
    // Each file, the staging folder and the log.
    const Work hundred = [](const Docs& a, const Docs&) {
        for (int file = 0; file < 100; ++file) {
            a.write("new/" + std::to_string(file), "x");
        }
    };
    EXPECT_EQ(syncs_of(hundred), 102);
    // The same on the root that decides, and on the one that prepares.
    for (const auto& [size, syncs] : {std::pair(16384U, 2), std::pair(16385U, 3)}) {
        const std::string bytes(size, 'x');
        EXPECT_EQ(syncs_of([&](const Docs& a, const Docs& b) {
                      a.write("x", bytes), b.write("x", bytes);
                  }),
                  2 * syncs);
    }
    // First the two folders that have been put into, the staging folder and the log.
    EXPECT_EQ(syncs_of([](const Docs& a, const Docs&) { a.remove("x"); }), 4 + 1);
    EXPECT_EQ(syncs_of([](const Docs& a, const Docs&) { a.remove("y"); }), 1);
}

TEST_F(Simulated, OnlyTheLogIsSyncedBeforeTheDecisionOnSmallFiles) {
    std::string order;
    disk.before = [&](std::string_view operation, const std::string& path) {
        if (operation == "sync" || operation == "rename") {
            order.append(operation).append(path.ends_with("log") ? " log, " : " file, ");
        }
        return 0;
    };
    program.commit([](const Docs& a, const Docs& b) { a.append("two", "x"), b.write("two", "x"); });
    EXPECT_EQ(order, "sync log, sync log, sync file, rename file, sync file, rename file, ");
    disk.before = nullptr;
}

// Another program commits, on a thread of its own, in the middle of each sync.
TEST_F(Simulated, ACommitHoldsItsPathsDuringItsSyncsAndNothingElse) {
    // The recovery at its first use would otherwise sweep the other program's records, with syncs
    // that belong to no commit.
    program.commit([](const Docs&, const Docs&) {});
    TwoRoots other(disk);
    const std::string large(20000, 'x');
    for (const Work& work :
         std::vector<Work>{[](const Docs& a, const Docs&) { a.append("two", *a.read("one")); },
                           [&](const Docs& a, const Docs& b) {
                               a.append("two", large + *a.read("one")), b.write("two", "x");
                           },
                           [](const Docs& a, const Docs& b) {
                               b.write("two", *a.read("one")), a.append("two", "x");
                           },
                           [](const Docs& a, const Docs&) {
                               a.append("two", *a.read("one")), a.remove_all("other");
                           }}) {
        int syncs = 0;
        bool inside = false;
        std::string where;
        const auto meanwhile = [&] {
            EXPECT_NO_THROW(other.commit([&](const Docs& a, const Docs& b) {
                a.write("tree/free", "x");
                b.write("tree/free", "x");
            }));
            // What was only read is free again once the commit is in the log.
            for (const char* held : {syncs == 1 ? "one" : "two", "two"}) {
                const auto write = [&](Transaction& tx) { tx.use(other.a).write(held, "x"); };
                EXPECT_THROW(other.manager.run({.timeout = std::chrono::milliseconds(10)}, write),
                             Timeout)
                    << held << " at sync " << syncs << " of " << where;
            }
        };
        disk.before = [&](std::string_view operation, const std::string& path) {
            if (operation == "sync" && path.starts_with("/data/a") &&
                !std::exchange(inside, true)) {
                ++syncs;
                where = path;
                std::jthread(meanwhile).join();
                inside = false;
            }
            return 0;
        };
        program.commit(work);
        disk.before = nullptr;
        EXPECT_GE(syncs, 2);
    }
}

TEST_F(Simulated, AFileThatIsOverwrittenInItsTransactionIsNeitherSyncedNorKept) {
    const Work rewrite = [&](const Docs& a, const Docs&) {
        for (int round = 0; round < 10; ++round) {
            a.write("one", std::to_string(round));
        }
        EXPECT_EQ(contents(disk.image, "/.jtx/stage").size(), 1U);
    };
    EXPECT_EQ(syncs_of(rewrite), 2);
}

TEST_F(Simulated, TheLogStaysShortAndEveryCommitDurable) {
    int syncs = 0;
    for (int round = 0; round < 300; ++round) {
        const std::string path = "tree/" + std::to_string(round % 7);
        syncs += syncs_of([&](const Docs& a, const Docs& b) {
            a.write(path, std::to_string(round));
            b.write(path, std::to_string(round));
        });
        if (round % 9 == 0) {
            SimulatedDisk restarted(disk.image.after_power_loss(0, round % 2, 0));
            TwoRoots(restarted).manager.recover();
            ASSERT_EQ(contents(restarted.image), contents(disk.image)) << round;
        }
    }
    EXPECT_LE(syncs, 300 * 4 + 40);
    EXPECT_LE(bytes_of("/data/a/.jtx/log").size(), 300000U);
    EXPECT_LE(bytes_of("/data/b/.jtx/log").size(), 300000U);
    program.manager.close();
    EXPECT_EQ(bytes_of("/data/a/.jtx/log").size(), 32768U);
    EXPECT_EQ(bytes_of("/data/b/.jtx/log").size(), 32768U);
}

TEST_F(Simulated, ClosingMakesTheFilesDurableWithoutRecovery) {
    program.commit([](const Docs& a, const Docs& b) {
        rearrange(a);
        rearrange(b);
    });
    program.manager.close();
    EXPECT_EQ(contents(disk.image.after_power_loss(0, 0, 0)), contents(disk.image));
}

}  // namespace
}  // namespace jtx::test
