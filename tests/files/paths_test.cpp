#include <array>
#include <cerrno>

#include <grp.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "files_support.hpp"

namespace jtx::test {
namespace {

using namespace std::literals;
using testing::ElementsAre;
using testing::IsEmpty;

constexpr uid_t nobody = 65534;

struct stat stat_of(const fs::path& path) {
    struct stat status{};
    EXPECT_EQ(::lstat(path.c_str(), &status), 0) << path;
    return status;
}

constexpr const char* access_list = "system.posix_acl_access";
constexpr const char* default_list = "system.posix_acl_default";

/// Sets a list that gives `rights` to one more user, and nothing to the group and to others.
void grant(const fs::path& path, const char* list, std::uint32_t user, std::uint32_t rights) {
    const std::uint32_t bits = rights << 16U;
    const std::array<std::uint32_t, 11> words{2,   0x70001,     ~0U, bits | 0x02, user, 0x04,
                                              ~0U, bits | 0x10, ~0U, 0x20,        ~0U};
    ASSERT_EQ(::setxattr(path.c_str(), list, words.data(), sizeof words, 0), 0);
}

/// The mode and both lists.
std::string access_of(const fs::path& path) {
    std::string text = std::to_string(mode_of(path));
    for (const char* list : {access_list, default_list}) {
        std::string bytes(100, '\0');
        ::getxattr(path.c_str(), list, bytes.data(), bytes.size());
        text += bytes;
    }
    return text;
}

class Paths : public RootTest {
protected:
    /// Runs `body` in a process that owns the test's files, and that permissions hold back.
    void as_plain_user(const std::function<void()>& body) const {
        ChildProcess child([&] {
            if (::geteuid() == 0) {
                ASSERT_EQ(::chown(temp.path().c_str(), nobody, nobody), 0);
                for (const auto& entry : fs::recursive_directory_iterator(temp.path())) {
                    ASSERT_EQ(::lchown(entry.path().c_str(), nobody, nobody), 0);
                }
                ASSERT_TRUE(::setgroups(0, nullptr) == 0 && ::setgid(nobody) == 0 &&
                            ::setuid(nobody) == 0);
            }
            body();
        });
        EXPECT_EQ(child.wait(), 0);
    }
};

TEST_F(Paths, ThoseThatLeaveTheRootOrNameItsStateAreRefused) {
    write_file(temp / "outside/secret", "secret");
    given({{"out", "-> ../outside"},
           {"absolute", "-> " + (temp / "outside").string()},
           {"state", "-> .jtx"},
           {"a/up", "-> .."}});
    const Tree before = tree();
    run([&](const Docs& docs) {
        for (const std::string& path :
             {"../x"s, "a/../../x"s, "../the root/x"s, (root / "x").string(), "out/secret"s,
              "absolute/secret"s, "a/up/../x"s, ".jtx"s, "./.jtx/log"s, "a/../.jtx/log"s,
              "state/log"s, "a/up/.jtx/x"s, "zero\0byte"s}) {
            SCOPED_TRACE(path);
            EXPECT_THROW(docs.write(path, "x"), UsageError);
            EXPECT_THROW(docs.read(path), UsageError);
            EXPECT_THROW(docs.remove_all(path), UsageError);
            EXPECT_THROW(docs.rename("a", path), UsageError);
            EXPECT_THROW(docs.copy(path, "copy"), UsageError);
        }
        for (const char* path : {"", ".", "a/..", "a/."}) {
            EXPECT_THROW(docs.remove_all(path), UsageError) << path;
        }
        EXPECT_THROW(docs.write("", "x"), UsageError);
    });
    EXPECT_EQ(tree(), before);
    EXPECT_EQ(tree_of(temp / "outside"), (Tree{{"secret", "secret"}}));
}

TEST_F(Paths, ALinkThatComesToLeadOutBeforeTheCommitIsRefused) {
    fs::create_directory(temp / "outside");
    given({{"a", "/"}});
    const auto write = [&](const Docs& docs) {
        docs.write("a/x", "x");
        fs::remove(root / "a");
        given({{"a", "-> ../outside"}});
    };
    EXPECT_THROW(run(write), UsageError);
    EXPECT_THAT(tree_of(temp / "outside"), IsEmpty());
}

TEST_F(Paths, AnOptionAllowsLinksThatLeadOut) {
    write_file(temp / "outside/old", "old");
    given({{"out", "-> ../outside"}, {"up", "-> .."}});
    Program({.root = root, .allow_links_out = true}).run([](const Docs& docs) {
        docs.rename("out/old", "out/deep/moved");
        docs.write("out/new", "new");
        EXPECT_THROW(docs.write("out/../x", "x"), UsageError);
        EXPECT_THROW(docs.write("up/the root/.jtx/log", "x"), UsageError);
        EXPECT_THROW(docs.remove_all("up/the root"), UsageError);
    });
    EXPECT_EQ(tree_of(temp / "outside"),
              (Tree{{"deep", "/"}, {"deep/moved", "old"}, {"new", "new"}}));
}

TEST_F(Paths, WritingFollowsALinkAndRemovingDoesNot) {
    write_file(temp / "outside/x", "x");
    given({{"real/a", "old"},
           {"file", "-> real/a"},
           {"absolute", "-> " + (root / "real").string()},
           {"dangling", "-> real/b"},
           {"loop", "-> loop"},
           {"tree/out", "-> ../../outside"}});
    run([](const Docs& docs) {
        docs.write("file", "new");
        docs.write("dangling", "b");
        EXPECT_EQ(docs.read("absolute/a"), "new");
        EXPECT_THAT([&] { docs.read("loop"); }, fails_with(ELOOP));
        EXPECT_EQ(docs.remove_all("absolute/../tree") + docs.remove_all("absolute"), 3U);
        docs.remove("loop");
    });
    EXPECT_EQ(tree(), (Tree{{"real", "/"},
                            {"real/a", "new"},
                            {"real/b", "b"},
                            {"file", "-> real/a"},
                            {"dangling", "-> real/b"}}));
    EXPECT_EQ(read_file(temp / "outside/x"), "x");
}

TEST_F(Paths, ReplacingAFileLeavesItsOtherHardLinksAlone) {
    given({{"a", "old"}});
    for (const char* name : {"b", "c"}) {
        fs::create_hard_link(root / "a", root / name);
    }
    run([](const Docs& docs) { docs.append("a", " and new"); });
    run([](const Docs& docs) { docs.rename("b", "c"); });
    EXPECT_EQ(tree(), (Tree{{"a", "old and new"}, {"c", "old"}}));
}

TEST_F(Paths, ModesSurviveAndNewFilesFollowTheUmask) {
    given({{"private", "old"}, {"tool", "old"}, {"log", "old"}});
    fs::permissions(root / "private", fs::perms(0600));
    fs::permissions(root / "tool", fs::perms(0755));
    fs::permissions(root / "log", fs::perms(0666));
    const mode_t mask = ::umask(027);
    run([&](const Docs& docs) {
        docs.write("private", [&](std::ostream&) {
            EXPECT_EQ(mode_of(root / ".jtx/stage" / staged_in(root).begin()->first), 0600U);
            EXPECT_EQ(mode_of(root / ".jtx/stage") & 07U, 0U);
        });
        docs.write("tool", "first");
        docs.write("tool", "second");
        docs.append("log", "more");
        docs.write("new/file", "new");
    });
    ::umask(mask);
    EXPECT_EQ(mode_of(root / "private"), 0600U);
    EXPECT_EQ(mode_of(root / "tool"), 0755U);
    EXPECT_EQ(mode_of(root / "log"), 0666U);
    EXPECT_EQ(mode_of(root / "new"), 0750U);
    EXPECT_EQ(mode_of(root / "new/file"), 0640U);
}

TEST_F(Paths, AFileThatAppearsBeforeTheCommitKeepsItsModeToo) {
    run([&](const Docs& docs) {
        docs.write("a", "mine");
        given({{"a", "theirs"}});
        fs::permissions(root / "a", fs::perms(0600));
    });
    EXPECT_EQ(mode_of(root / "a"), 0600U);
}

TEST_F(Paths, OwnersGroupsAndExtendedAttributesSurvive) {
    given({{"a", "old"}, {"shared", "/"}});
    const uid_t owner = ::geteuid() == 0 ? nobody : ::geteuid();
    const gid_t group = ::geteuid() == 0 ? nobody : ::getegid();
    for (const char* name : {"a", "shared"}) {
        ASSERT_EQ(::chown((root / name).c_str(), owner, group), 0);
    }
    fs::permissions(root / "shared", fs::perms(02775));
    const bool supported = ::setxattr((root / "a").c_str(), "user.tag", "red", 3, 0) == 0;
    run([](const Docs& docs) {
        docs.write("a", "new");
        docs.write("shared/deep/b", "new");
    });
    EXPECT_EQ(stat_of(root / "a").st_uid, owner);
    EXPECT_EQ(stat_of(root / "a").st_gid, group);
    EXPECT_EQ(stat_of(root / "shared/deep/b").st_gid, group);
    EXPECT_NE(mode_of(root / "shared/deep") & 02000U, 0U);
    EXPECT_EQ(::getxattr((root / "a").c_str(), "user.tag", nullptr, 0), supported ? 3 : -1);
}

TEST_F(Paths, NewFilesAndFoldersGetWhatTheSystemWouldGiveThem) {
    given({{"shared", "/"}, {"plain", "/"}});
    const mode_t mask = ::umask(077);
    const auto expect_as_by_hand = [&](const std::string& round) {
        for (const std::string& folder : {round, "shared/" + round, "plain/" + round}) {
            run([&](const Docs& docs) {
                docs.write(folder + ".txt", "x");
                docs.append(folder + "/deep/file", "x");
            });
            given({{folder + " by hand.txt", "x"}, {folder + " by hand/deep/file", "x"}});
            for (const char* rest : {".txt", "", "/deep", "/deep/file"}) {
                EXPECT_EQ(access_of(root / (folder + rest)),
                          access_of(root / (folder + " by hand" + rest)))
                    << folder << rest;
            }
        }
    };
    grant(root, default_list, 4242, 06);
    grant(root / "shared", default_list, 4343, 07);
    expect_as_by_hand("first");
    ASSERT_EQ(::removexattr(root.c_str(), default_list), 0);
    expect_as_by_hand("second");
    // A list that is set on all folders at once reaches the staging folder too.
    grant(root / ".jtx/stage", default_list, 4242, 06);
    expect_as_by_hand("third");
    ::umask(mask);
}

TEST_F(Paths, TheStateFollowsThePermissionsOfTheRoot) {
    const auto modes_after = [&](unsigned mode) {
        fs::permissions(root, fs::perms(mode));
        run([](const Docs& docs) { docs.write("a", "a"), docs.write("b", "b"); });
        return std::vector{mode_of(root / ".jtx"), mode_of(root / ".jtx/log"),
                           mode_of(root / ".jtx/stage"), mode_of(root / ".jtx/lock")};
    };
    EXPECT_THAT(modes_after(0700), ElementsAre(0700U, 0600U, 0700U, 0600U));
    EXPECT_THAT(modes_after(02775), ElementsAre(02775U, 0664U, 02770U, 0660U));
    EXPECT_THAT(modes_after(0750), ElementsAre(0750U, 0640U, 0700U, 0600U));
    grant(root, access_list, 4242, 07);
    run([](const Docs& docs) { docs.remove("a"); });
    EXPECT_EQ(access_of(root / ".jtx"), access_of(root));
}

TEST_F(Paths, AFileThatTheSystemMakesUpIsReadToItsEnd) {
    run([](const Docs& docs) {
        docs.copy_in("/proc/version", "version");
        docs.copy_in("/sys/devices/system/cpu/online", "online");
    });
    EXPECT_THAT(read_file(root / "version").value(), testing::StartsWith("Linux"));
    EXPECT_THAT(read_file(root / "online").value(), testing::MatchesRegex("[-,0-9]+\n"));
}

TEST_F(Paths, ANameTooLongIsRefusedAtOnce) {
    std::string deep;
    for (int level = 0; level < 20; ++level) {
        deep += std::string(250, 'd') + "/";
    }
    run([&](const Docs& docs) {
        EXPECT_THAT([&] { docs.write("new/" + std::string(256, 'x'), ""); },
                    fails_with(ENAMETOOLONG));
        EXPECT_THAT([&] { docs.create_directories(deep); }, fails_with(ENAMETOOLONG));
        docs.write(std::string(255, 'x'), "");
    });
    EXPECT_EQ(tree().size(), 1U);
}

TEST_F(Paths, AMissingPermissionStopsTheCommitBeforeAnythingChanges) {
    given({{"free", "old"}, {"tree/locked/file", "old"}});
    const Tree before = tree();
    fs::permissions(root / "tree/locked", fs::perms(0555));
    as_plain_user([&] {
        for (const auto& forbidden : std::vector<std::function<void(Docs)>>{
                 [](const Docs& docs) { docs.write("tree/locked/file", "new"); },
                 [](const Docs& docs) { docs.write("tree/locked/deep/new", "new"); },
                 [](const Docs& docs) { docs.rename("tree/locked/file", "out"); },
                 [](const Docs& docs) { docs.rename("tree/locked", "out"); },
                 [](const Docs& docs) { docs.remove_all("tree"); }}) {
            const auto both = [&](const Docs& docs) {
                docs.write("free", "new");
                forbidden(docs);
            };
            EXPECT_THAT(running(both), fails_with(EACCES));
        }
    });
    fs::permissions(root / "tree/locked", fs::perms(0755));
    EXPECT_EQ(tree(), before);
}

TEST_F(Paths, AProgramGoesOnAfterAllFilesWereMadeReadOnly) {
    as_plain_user([&] {
        run([](const Docs& docs) { docs.write("a", ""); });
        run([](const Docs& docs) { docs.write("b", ""); });
        for (const char* bytes : {"first", "second", "third"}) {
            run([&](const Docs& docs) { docs.write("a", bytes), docs.write("b", bytes); });
            for (const auto& entry : fs::recursive_directory_iterator(root)) {
                if (entry.is_regular_file()) {
                    fs::permissions(entry, fs::perms(0444));
                }
            }
        }
        Program({.root = root}).run([](const Docs& docs) { docs.remove("b"); });
    });
    EXPECT_EQ(tree(), (Tree{{"a", "third"}}));
}

TEST_F(Paths, AUserWhoMayOnlyReadTheRootCanReadIt) {
    Program({.root = root}).run([](const Docs& docs) { docs.write("a/b", "b"); });
    const auto set_modes = [&](unsigned mode) {
        for (const char* path : {".jtx/log", ".jtx/lock", ".jtx", "."}) {
            fs::permissions(root / path, fs::perms(mode));
        }
    };
    set_modes(0555);
    as_plain_user([&] {
        EXPECT_THAT(program.manager.recover().in_doubt, IsEmpty());
        const auto other = program.manager.add<Files>("other", {.root = temp / "other"});
        program.manager.run([&](Transaction& tx) {
            tx.use(other).write("copy", tx.use(program.docs).read("a/b").value());
        });
        EXPECT_THAT(running([](const Docs& docs) { docs.write("c", "c"); }), fails_with(EACCES));
    });
    set_modes(0755);
    EXPECT_EQ(read_file(temp / "other/copy"), "b");
}

TEST_F(Paths, ATargetOnAnotherDeviceFailsBeforeAnythingCommits) {
    const fs::path device =
        stat_of(root).st_dev != stat_of("/dev/shm").st_dev ? "/dev/shm" : "/dev";
    const std::string name = temp.path().filename();
    given({{"far", "-> " + device.string()}});
    Program far({.root = root, .allow_links_out = true});
    const auto write = [&](const Docs& docs) {
        docs.write("near", "x");
        docs.write("far/" + name, "x");
    };
    EXPECT_THAT(far.running(write), fails_with(EXDEV));
    EXPECT_FALSE(fs::exists(root / "near") || fs::exists(device / name));
}

TEST_F(Paths, TheTemporaryFolderDoesNotMatter) {
    ChildProcess child([&] {
        ::setenv("TMPDIR", (temp / "missing").c_str(), 1);
        run([](const Docs& docs) { docs.write("a/b", "b"); });
    });
    EXPECT_EQ(child.wait(), 0);
    EXPECT_EQ(read_file(root / "a/b"), "b");
}

TEST_F(Paths, ANamedPipeIsNeverOpened) {
    ASSERT_EQ(::mkfifo((root / "pipe").c_str(), 0600), 0);
    run([](const Docs& docs) {
        EXPECT_THAT([&] { docs.read("pipe"); }, fails_with(EINVAL));
        EXPECT_THAT([&] { docs.write("pipe", "x"); }, fails_with(EINVAL));
        EXPECT_THAT([&] { docs.copy("pipe", "copy"); }, fails_with(EINVAL));
        EXPECT_TRUE(docs.remove("pipe"));
    });
    EXPECT_THAT(tree(), IsEmpty());
}

TEST_F(Paths, AMissingRootIsCreatedByTheFirstWriteAlone) {
    Program late({.root = temp / "deep/late/"});
    EXPECT_THAT(late.manager.recover().in_doubt, IsEmpty());
    EXPECT_THAT(late.manager.in_doubt(), IsEmpty());
    late.run([](const Docs& docs) {
        EXPECT_THAT(docs.list(), IsEmpty());
        EXPECT_FALSE(docs.remove("a"));
    });
    EXPECT_FALSE(fs::exists(temp / "deep"));
    late.run([](const Docs& docs) { docs.write("a", "a"); });
    late.run([](const Docs& docs) { EXPECT_THAT(docs.list(), ElementsAre("a")); });
}

TEST_F(Paths, ARootThatIsRemovedUnderTheProgramIsMadeAnew) {
    run([](const Docs& docs) { docs.write("a/b", "first"); });
    const auto interrupted = [&](const Docs& docs) {
        docs.write("lost/a", "a");
        fs::remove_all(root);
    };
    EXPECT_THAT(running(interrupted), fails_with(ENOENT));
    run([](const Docs& docs) { docs.write("c/d", "second"); });
    EXPECT_EQ(tree(), (Tree{{"c", "/"}, {"c/d", "second"}}));
}

TEST_F(Paths, ARelativeRootIsFixedWhenItIsAddedAndMayBeALink) {
    fs::create_directory_symlink(root, temp / "link");
    ChildProcess child([&] {
        fs::current_path(temp.path());
        Program relative({.root = "link"});
        fs::current_path(root);
        relative.run([](const Docs& docs) { docs.write("a", "a"); });
    });
    EXPECT_EQ(child.wait(), 0);
    EXPECT_EQ(tree(), (Tree{{"a", "a"}}));
}

TEST_F(Paths, ARootThatCannotWorkIsRefused) {
    EXPECT_THROW(Program({}), UsageError);
    EXPECT_THROW(Program({.root = root, .lock_timeout = -1ms}), UsageError);
    given({{"file", "x"}});
    Program wrong({.root = root / "file"});
    EXPECT_THAT(wrong.running([](const Docs& docs) { docs.write("a", "a"); }), fails_with(ENOTDIR));
}

}  // namespace
}  // namespace jtx::test
