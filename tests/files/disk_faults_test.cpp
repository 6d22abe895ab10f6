// What a commit does when the disk fails or is full.

#include "simulated_roots.hpp"

namespace jtx::test {
namespace {

using testing::AnyOf;
using testing::IsEmpty;

TEST_F(Simulated, AFailedSyncOfAFolderIsNotTrustedBecauseALaterOneSucceeds) {
    disk.drops_names_on_failure = true;
    const auto fail_once = [&](const std::string& folder) {
        disk.before = [folder, failures = 1](std::string_view operation,
                                             const std::string& path) mutable {
            return operation == "sync" && path == folder && failures-- > 0 ? EIO : 0;
        };
    };
    fail_once("/data/b/.jtx/stage");
    program.commit([](const Docs&, const Docs& b) { b.remove_all("other"); });
    program.manager.recover();

    program.commit(writing("new"));
    fail_once("/data/a/tree");
    program.manager.close();
    TwoRoots(disk).commit(
        [](const Docs& a, const Docs&) { a.write("x", "x"), a.write("tree/y", "y"); });

    SimulatedDisk restarted(disk.image.after_power_loss(0, 0, 0));
    EXPECT_THAT(TwoRoots(restarted).manager.recover().failed, IsEmpty());
    EXPECT_EQ(contents(restarted.image), contents(disk.image));
}

TEST_F(Simulated, RemovingMakesRoomOnAFullDisk) {
    const auto fill = [&] {
        const std::size_t size = bytes_of("/data/a/.jtx/log").size();
        disk.before = [](std::string_view operation, const std::string&) {
            return operation == "create" ? ENOSPC : 0;
        };
        disk.longest_file = size;
    };
    program.commit([](const Docs& a, const Docs&) {
        for (int file = 0; file < 400; ++file) {
            a.write("many/" + std::to_string(file), "x");
        }
    });
    program.manager.close();
    TwoRoots later(disk);
    fill();
    for (int file = 0; file < 400; ++file) {
        later.commit([&](const Docs& a, const Docs&) { a.remove("many/" + std::to_string(file)); });
    }
    later.commit([](const Docs& a, const Docs&) { a.remove_all("tree"); });
    files::remove_tree(disk, "/data/b/.jtx");
    later.commit([](const Docs&, const Docs& b) { b.rename("two", "one"); });
    later.commit([](const Docs&, const Docs& b) { b.remove("one"); });
    EXPECT_THAT(contents(disk.image), testing::Not(testing::Contains(testing::Key(AnyOf(
                                          "/data/a/many/399", "/data/a/tree", "/data/b/one")))));
}

TEST_F(Simulated, RemovingMakesRoomWhereARestoredBackupHasFilledTheDisk) {
    const std::string log = "/data/a/.jtx/log";
    disk.create(log + ".restored", 0644)->write(0, bytes_of(log));
    disk.rename(log + ".restored", log);
    disk.before = [](std::string_view operation, const std::string&) {
        return operation == "create" ? ENOSPC : 0;
    };
    program.commit([](const Docs& a, const Docs&) { a.remove_all("tree"); });
    EXPECT_EQ(disk.image.find("/data/a/tree"), 0U);
    disk.before = nullptr;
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
