#include <set>

#include "files_support.hpp"
#include "simulated_disk.hpp"

namespace jtx::test {
namespace {

using testing::AnyOf;
using testing::IsEmpty;

class SimulatedFiles : public Files {
public:
    struct Options {
        std::string root;
        SimulatedDisk* disk;
    };
    explicit SimulatedFiles(const Options& options) : Files({options.root}, *options.disk) {}
};

/// A program with two roots. Where it writes both, one decides and the other prepares.
struct TwoRoots {
    explicit TwoRoots(SimulatedDisk& disk)
        : a(manager.add<SimulatedFiles>("a", {"/data/a", &disk})),
          b(manager.add<SimulatedFiles>("b", {"/data/b", &disk})) {}

    Outcome commit(const std::function<void(Docs, Docs)>& body) {
        auto tx = manager.request();
        body(tx.use(a), tx.use(b));
        return tx.commit();
    }

    std::vector<std::string> errors;
    Manager manager{errors};
    Handle<SimulatedFiles> a;
    Handle<SimulatedFiles> b;
};

using Work = std::function<void(Docs, Docs)>;

void add_entries(const DiskImage& image, DiskImage::Id folder, const std::string& path,
                 Tree& tree) {
    for (const auto& [name, id] : image.inodes.at(folder).seen.entries) {
        const auto& inode = image.inodes.at(id);
        const std::string inner = files::join(path, name);
        if (name != ".jtx") {
            tree[inner] = inode.kind == files::Kind::folder
                              ? "/"
                              : std::to_string(inode.seen.mode) + " " + inode.seen.bytes;
            add_entries(image, id, inner, tree);
        }
    }
}

/// What is under the two roots, or under their staging folders.
Tree contents(const DiskImage& image, const std::string& below = "") {
    Tree tree;
    for (const std::string& root : {"/data/a" + below, "/data/b" + below}) {
        if (const auto id = image.find(root)) {
            add_entries(image, id, root, tree);
        }
    }
    return tree;
}

DiskImage empty_disk() {
    return {};
}

DiskImage used_disk() {
    SimulatedDisk disk;
    TwoRoots(disk).commit([](const Docs& a, const Docs& b) {
        for (const Docs& docs : {a, b}) {
            for (const char* path : {"one", "two", "tree/leaf", "tree/deep/leaf", "other/leaf"}) {
                docs.write(path, std::string("old ") + path);
            }
        }
    });
    disk.set_attributes("/data/a/one", {.mode = 0640});
    disk.make_link("/data/a/tree/link", "leaf");
    return disk.image.after_power_loss(1, 1, 0);
}

DiskImage overlay_disk() {
    DiskImage image = used_disk();
    for (auto& [id, inode] : image.inodes) {
        inode.immovable = inode.kind == files::Kind::folder;
    }
    return image;
}

struct Scenario {
    std::string name;
    DiskImage (*start)();
    std::vector<Work> transactions;

    friend std::ostream& operator<<(std::ostream& out, const Scenario& scenario) {
        return out << scenario.name;
    }
};

void rearrange(const Docs& docs) {
    docs.rename("tree/deep/leaf", "saved");
    docs.rename("tree", "moved");
    docs.write("moved/leaf", "new leaf");
    docs.rename("one", "swap");
    docs.rename("two", "one");
    docs.rename("swap", "two");
    docs.remove_all("other");
    docs.write("other", "a file now");
}

std::vector<Scenario> scenarios() {
    return {
        {"first_use",
         empty_disk,
         {[](const Docs& a, const Docs&) { a.write("x", "first"); },
          [](const Docs& a, const Docs& b) {
              a.write("x", "second");
              b.write("new/y", "second");
          }}},
        {"single_changes",
         used_disk,
         {[](const Docs& a, const Docs&) { a.write("one", "replaced"); },
          [](const Docs& a, const Docs&) { a.rename("two", "tree/two"); },
          [](const Docs& a, const Docs&) { a.append("one", " and more"); },
          [](const Docs& a, const Docs&) { a.remove("tree/leaf"); }}},
        {"commits_that_build_on_each_other",
         used_disk,
         {[](const Docs& a, const Docs&) {
              a.write("one", "first");
              a.write("new/deep/x", "first");
              a.write("other/x", "first");
          },
          [](const Docs& a, const Docs&) {
              a.write("one", "second");
              a.append("new/deep/x", ", second");
          },
          [](const Docs& a, const Docs&) { a.write("new/deep/y", "third"); },
          [](const Docs& a, const Docs&) { a.rename("other", "renamed"); },
          [](const Docs& a, const Docs&) { a.copy("tree", "other"); }}},
        {"rearranged_trees", used_disk, {[](const Docs& a, const Docs&) { rearrange(a); }}},
        {"folders_that_cannot_be_renamed", overlay_disk, {[](const Docs& a, const Docs&) {
             a.rename("tree", "moved");
         }}},
        {"two_roots",
         used_disk,
         {[](const Docs& a, const Docs& b) {
              for (const Docs& docs : {a, b}) {
                  docs.write("one", "first");
                  docs.write("tree/x", "first");
              }
          },
          [](const Docs& a, const Docs& b) {
              for (const Docs& docs : {a, b}) {
                  docs.remove("two");
                  docs.write("one", "second");
              }
          }}},
    };
}

bool changes_the_disk(std::string_view operation) {
    return operation != "look up" && operation != "read" && operation != "lock";
}

/// The disk at some moment, and how many commits had returned by then.
struct Moment {
    DiskImage image;
    std::size_t acknowledged;
};

class Scenarios : public testing::TestWithParam<Scenario> {
protected:
    /// Runs the scenario without a fault.
    Scenarios() {
        SimulatedDisk disk(start);
        disk.before = [&](std::string_view operation, const std::string&) {
            ++operations;
            if (changes_the_disk(operation)) {
                moments.push_back({disk.image, states.size() - 1});
            }
            return 0;
        };
        TwoRoots program(disk);
        for (const Work& work : GetParam().transactions) {
            program.commit(work);
            states.push_back(contents(disk.image));
            moments.push_back({disk.image, states.size() - 1});
        }
        program.manager.close();
        moments.push_back({disk.image, states.size() - 1});
    }

    /// Every file is whole, even before recovery.
    void expect_nothing_torn(const DiskImage& image) const {
        std::set<std::string> whole;
        for (const Tree& state : states) {
            for (const auto& [path, content] : state) {
                whole.insert(content);
            }
        }
        for (const auto& [path, content] : contents(image)) {
            EXPECT_TRUE(whole.contains(content)) << path << " holds " << content;
        }
    }

    /// Recovers to the state after `at_least` commits, or `at_most`.
    void expect_recovery(TwoRoots& program, const SimulatedDisk& disk, std::size_t at_least,
                         std::size_t at_most) const {
        const auto report = program.manager.recover();
        EXPECT_THAT(program.errors, IsEmpty());
        EXPECT_THAT(report.in_doubt, IsEmpty());
        EXPECT_THAT(contents(disk.image),
                    AnyOf(states[at_least], states[std::min(at_most, states.size() - 1)]));
        EXPECT_THAT(contents(disk.image, "/.jtx/stage"), IsEmpty());
    }

    void expect_survival(const DiskImage& image, std::size_t at_least, std::size_t at_most,
                         const std::vector<std::pair<double, double>>& chances) {
        for (const auto& [names, bytes] : chances) {
            SCOPED_TRACE("power loss " + std::to_string(++seed));
            SimulatedDisk disk(image.after_power_loss(names, bytes, seed));
            expect_nothing_torn(disk.image);
            TwoRoots program(disk);
            expect_recovery(program, disk, at_least, at_most);
        }
    }

    DiskImage start = GetParam().start();
    std::vector<Tree> states{contents(start)};
    std::vector<Moment> moments;
    int operations = 0;
    unsigned seed = 0;
};

TEST_P(Scenarios, SurviveAPowerLossAtEveryOperation) {
    for (const auto& [image, acknowledged] : moments) {
        expect_survival(image, acknowledged, acknowledged + 1,
                        {{0, 0}, {0, 1}, {1, 0}, {0.3, 0.8}, {0.5, 0.5}, {0.2, 1}});
        ASSERT_FALSE(HasFailure());
    }
}

// Recovery meets records that were not yet durable when their owner was killed.
TEST_P(Scenarios, SurviveAKillAndThenAPowerLossDuringRecovery) {
    for (const Moment& moment : moments) {
        SimulatedDisk disk(start);
        TwoRoots survivor(disk);
        // It has had the roots open all along, if they were there.
        if (start.find("/data") != 0) {
            auto tx = survivor.manager.request();
            tx.use(survivor.a).write("rolled back", "");
            tx.use(survivor.b).write("rolled back", "");
        }
        disk.image = moment.image;
        disk.before = [&](std::string_view operation, const std::string&) {
            if (changes_the_disk(operation)) {
                expect_survival(disk.image, moment.acknowledged, moment.acknowledged + 1,
                                {{0.4, seed % 2}});
            }
            return 0;
        };
        expect_recovery(survivor, disk, moment.acknowledged, moment.acknowledged + 1);
        ASSERT_FALSE(HasFailure());
    }
}

TEST_P(Scenarios, KeepTheirWordWhenEachOperationFailsInTurn) {
    for (int failing = 0; failing < 2 * operations; ++failing) {
        // It fails once, or from then on.
        const int first = failing / 2;
        const bool lasting = failing % 2 == 1;
        SCOPED_TRACE("operation " + std::to_string(first) + (lasting ? " and all later" : ""));
        SimulatedDisk disk(start);
        disk.before = [&, count = 0](std::string_view operation, const std::string&) mutable {
            const bool fails = lasting ? count++ >= first : count++ == first;
            return !fails ? 0 : (operation == "write" || operation == "create" ? ENOSPC : EIO);
        };
        TwoRoots program(disk);
        std::size_t committed = 0;
        std::size_t unknown = 0;
        try {
            for (const Work& work : GetParam().transactions) {
                program.commit(work);
                ++committed;
            }
        } catch (const OutcomeUnknown&) {
            unknown = 1;
        } catch (const ResourceError&) {
            EXPECT_LT(committed, GetParam().transactions.size());
        }
        expect_survival(disk.image, committed, committed + unknown, {{0.3, first % 2}});

        // The same program goes on once the disk is well again.
        disk.before = nullptr;
        EXPECT_THAT(program.manager.recover().in_doubt, IsEmpty());
        EXPECT_THAT(contents(disk.image), AnyOf(states[committed], states[committed + unknown]));
        EXPECT_THAT(contents(disk.image, "/.jtx/stage"), IsEmpty());
        ASSERT_FALSE(HasFailure());
    }
}

INSTANTIATE_TEST_SUITE_P(Disk, Scenarios, testing::ValuesIn(scenarios()),
                         [](const auto& scenario) { return scenario.param.name; });

class Simulated : public testing::Test {
protected:
    static void write_both(const Docs& a, const Docs& b) {
        a.write("one", "both");
        b.write("one", "both");
    }

    int syncs_of(const Work& work) {
        int syncs = 0;
        disk.before = [&](std::string_view operation, const std::string&) {
            syncs += operation == "sync" ? 1 : 0;
            return 0;
        };
        program.commit(work);
        disk.before = nullptr;
        return syncs;
    }

    void fail_renames_to(const std::string& target, int times) {
        disk.before = [target, times](std::string_view operation, const std::string& path) mutable {
            return operation == "rename" && path == target && times-- > 0 ? EIO : 0;
        };
    }

    std::string bytes_of(const std::string& path) {
        return disk.image.inodes.at(disk.image.find(path)).seen.bytes;
    }

    SimulatedDisk disk{used_disk()};
    TwoRoots program{disk};
};

TEST_F(Simulated, EachKindOfTransactionTakesAFixedNumberOfSyncs) {
    EXPECT_EQ(syncs_of([](const Docs& a, const Docs&) { EXPECT_TRUE(a.read("one")); }), 0);
    // The file and its folder.
    EXPECT_EQ(syncs_of([](const Docs& a, const Docs&) { a.write("one", "x"); }), 2);
    EXPECT_EQ(syncs_of([](const Docs& a, const Docs&) { a.append("one", "x"); }), 2);
    EXPECT_EQ(syncs_of([](const Docs& a, const Docs&) { a.rename("two", "three"); }), 1);
    EXPECT_EQ(syncs_of([](const Docs& a, const Docs&) { a.remove("three"); }), 1);
    // The log, the folder, the staging folder and the log again.
    EXPECT_EQ(syncs_of([](const Docs& a, const Docs&) { a.remove_all("other"); }), 4);
    // Each file, the staging folder and the log.
    const Work hundred = [](const Docs& a, const Docs&) {
        for (int file = 0; file < 100; ++file) {
            a.write("new/" + std::to_string(file), "x");
        }
    };
    EXPECT_EQ(syncs_of(hundred), 102);
    // The same on the root that decides, and on the one that prepares.
    EXPECT_EQ(syncs_of(write_both), 3 + 3);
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
    EXPECT_LE(syncs, 300 * 6 + 40);
    EXPECT_LE(bytes_of("/data/a/.jtx/log").size(), 65536U);
    EXPECT_LE(bytes_of("/data/b/.jtx/log").size(), 65536U);
}

TEST_F(Simulated, ClosingMakesTheFilesDurableWithoutRecovery) {
    program.commit([](const Docs& a, const Docs& b) {
        rearrange(a);
        rearrange(b);
    });
    program.manager.close();
    EXPECT_EQ(contents(disk.image.after_power_loss(0, 0, 0)), contents(disk.image));
}

TEST_F(Simulated, ARenameThatFailsTwiceStillCommits) {
    fail_renames_to("/data/a/one", 2);
    EXPECT_EQ(program.commit(write_both).of("a"), BranchState::committed);
    fail_renames_to("/data/a/one", 2);
    program.commit([](const Docs& a, const Docs&) { a.write("one", "alone"); });
    EXPECT_EQ(bytes_of("/data/a/one"), "alone");
    EXPECT_THAT(program.errors, IsEmpty());
}

TEST_F(Simulated, ARenameThatKeepsFailingLeavesTheCommitPendingAndItsPathsHeld) {
    fail_renames_to("/data/a/two", 1000);
    const auto outcome = program.commit([](const Docs& a, const Docs&) {
        a.write("one", "new");
        a.write("two", "new");
    });
    EXPECT_EQ(outcome.status, Status::committed);
    EXPECT_EQ(outcome.of("a"), BranchState::pending);
    EXPECT_EQ(program.errors.size(), 1U);
    EXPECT_EQ(contents(disk.image, "/.jtx/stage").size(), 1U);

    program.commit([](const Docs& a, const Docs&) {
        EXPECT_THAT([&] { a.read("two"); }, fails_with(EIO));
        EXPECT_THAT([&] { a.list(); }, fails_with(EIO));
        a.write("tree/leaf", "not held");
    });
    program.commit([&](const Docs& a, const Docs&) {
        disk.before = nullptr;
        EXPECT_EQ(a.read("two"), "new");
    });
    EXPECT_THAT(contents(disk.image, "/.jtx/stage"), IsEmpty());
}

TEST_F(Simulated, AFailedSyncOfAStagedFileDoomsTheTransaction) {
    disk.before = [failures = 1](std::string_view operation, const std::string&) mutable {
        return operation == "sync" && failures-- > 0 ? EIO : 0;
    };
    const Tree before = contents(disk.image);
    const Work carry_on = [](const Docs& a, const Docs&) {
        for (int file = 0; file < 100; ++file) {
            try {
                a.write(std::to_string(file), "x");
            } catch (const ResourceError&) {
                continue;
            }
        }
    };
    EXPECT_THROW(program.commit(carry_on), RolledBack);
    EXPECT_EQ(contents(disk.image), before);
}

TEST_F(Simulated, AStreamCannotHideAFailureToReadOrWrite) {
    const auto fail_all = [&](std::string_view failing) {
        disk.before = [failing](std::string_view operation, const std::string& path) {
            return operation == failing && !path.ends_with("log") ? EIO : 0;
        };
    };
    const auto swallow = [](auto& stream, const auto& use) {
        stream.exceptions(std::ios::goodbit);
        use();
        stream.clear();
    };
    program.commit([&](const Docs& a, const Docs&) {
        const auto produce = [&](std::ostream& out) {
            swallow(out, [&] { out << std::string(200000, 'x'); });
            disk.before = nullptr;
        };
        fail_all("write");
        EXPECT_THAT([&] { a.write("one", produce); }, fails_with(EIO));
        const auto consume = [&](std::istream& in) {
            fail_all("read");
            swallow(in, [&] { in.get(); });
            disk.before = nullptr;
        };
        EXPECT_THAT([&] { a.read("one", consume); }, fails_with(EIO));
    });
    EXPECT_EQ(bytes_of("/data/a/one"), "old one");
}

}  // namespace
}  // namespace jtx::test
