// Power losses, kills and failures at every operation of a commit, on a simulated disk.

#include <set>

#include "simulated_roots.hpp"

namespace jtx::test {
namespace {

using testing::AnyOf;
using testing::IsEmpty;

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

DiskImage btrfs_disk() {
    DiskImage image = used_disk();
    image.like_btrfs = true;
    return image;
}

std::vector<Scenario> scenarios() {
    const std::string large(20000, 'x');
    return {
        {"single_changes_after_a_batch",
         btrfs_disk,
         {writing("first"), [](const Docs& a, const Docs&) { a.remove("tree/x"); },
          writing("second"), [](const Docs& a, const Docs&) { a.write("one", "old one"); },
          [](const Docs& a, const Docs&) { a.rename("one", "tree/one"); }}},
        {"batches_that_replace_each_other",
         btrfs_disk,
         {writing("first"), writing("old one"), writing(large), writing("third"), writing("fourth"),
          [](const Docs& a, const Docs&) { a.write("beside", "x"); }}},
        {"a_large_file_that_is_replaced_at_once", used_disk, {writing(large), writing("small")}},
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
        {"rearranged_trees_under_two_names", btrfs_disk, {[](const Docs& a, const Docs&) {
             rearrange(a);
         }}},
        {"rearranged_trees", used_disk, {[](const Docs& a, const Docs&) { rearrange(a); }}},
        {"folders_that_cannot_be_renamed", overlay_disk, {[](const Docs& a, const Docs&) {
             a.rename("tree", "moved");
         }}},
        {"names_that_change_only_in_case",
         windows_disk,
         {[](const Docs& a, const Docs&) { a.rename("one", "One"); },
          [](const Docs& a, const Docs&) { a.rename("other", "OTHER"); }}},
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
            if (first_recovery) {
                EXPECT_THAT(contents(disk.image, "/.jtx/kept"), IsEmpty());
            }
        }
    }

    DiskImage start = GetParam().start();
    std::vector<Tree> states{contents(start)};
    std::vector<Moment> moments;
    /// Whether no recovery has been interrupted, which can make a large file look edited.
    bool first_recovery = true;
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
    first_recovery = false;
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

}  // namespace
}  // namespace jtx::test
