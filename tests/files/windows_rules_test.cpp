#include <cerrno>

#include "simulated_roots.hpp"

// What Microsoft documents of Windows, and wine does not do or cannot be made to do on demand.

namespace jtx::test {
namespace {

/// Nothing that is open can be replaced, no folder can move while something under it is open, and
/// what another program holds cannot move at all. The locks of a dead process can linger.
class StrictDisk final : public SimulatedDisk {
public:
    StrictDisk() : SimulatedDisk(windows_disk()) {}

    /// Another program holds the file until it has been in the way that often.
    void hold(const std::string& path, int times) { holders_[image.find(path)] = times; }
    /// Another program opens each new file, as a virus scanner does.
    int scans_new_files = 0;
    /// The locks that exist now stay until others have met them that often.
    void linger(int times) { lingering_ = times; }
    int refusals = 0;

    files::DiskTraits traits(const std::string& /*folder*/) override {
        return {.windows_names = true, .replaces_open_files = false};
    }
    std::optional<files::Permissions> permissions(const std::string& /*path*/) override {
        return std::nullopt;
    }
    bool is_held(const std::string& path) override { return meets_holder(image.find(path)); }

    std::unique_ptr<files::File> open(const std::string& path, Open purpose) override {
        auto file = SimulatedDisk::open(path, purpose);
        return file ? std::make_unique<Counted>(std::move(file), open_[image.find(path)]) : nullptr;
    }
    std::unique_ptr<files::File> create(const std::string& path, std::uint32_t mode) override {
        auto file = SimulatedDisk::create(path, mode);
        hold(path, scans_new_files);
        return std::make_unique<Counted>(std::move(file), open_[image.find(path)]);
    }
    std::unique_ptr<detail::ByteLocks> open_lock(const std::string& path) override {
        auto locks = SimulatedDisk::open_lock(path);
        return locks ? std::make_unique<Lingering>(*this, std::move(locks)) : nullptr;
    }
    void rename(const std::string& from, const std::string& to) override {
        refuse_if(is_held(from) || is_held(to) || open_[image.find(to)] > 0, to);
        SimulatedDisk::rename(from, to);
    }
    void remove(const std::string& path) override {
        refuse_if(is_held(path), path);
        SimulatedDisk::remove(path);
    }

private:
    struct Counted final : files::File {
        Counted(std::unique_ptr<File> opened, int& handles)
            : file(std::move(opened)), count(++handles) {}
        ~Counted() override { --count; }

        files::Status status() override { return file->status(); }
        std::size_t read(std::uint64_t at, std::span<char> to) override {
            return file->read(at, to);
        }
        void write(std::uint64_t at, std::string_view bytes) override { file->write(at, bytes); }
        bool clone(File& /*source*/) override { return false; }
        void start_sync() noexcept override {}
        void sync() override { file->sync(); }
        void sync_data() override { file->sync_data(); }

        std::unique_ptr<File> file;
        int& count;
    };

    struct Lingering final : detail::ByteLocks {
        Lingering(StrictDisk& on, std::unique_ptr<ByteLocks> opened)
            : disk(on), locks(std::move(opened)), is_old(on.lingering_ == 0) {}
        ~Lingering() override {
            if (stays()) {
                disk.dead_locks_.push_back(std::move(locks));
            }
        }

        [[nodiscard]] bool stays() const { return is_old && disk.lingering_ > 0; }
        bool note(bool met) {
            if (met && !is_old && --disk.lingering_ <= 0) {
                disk.dead_locks_.clear();
            }
            return met;
        }
        bool try_lock(std::uint64_t first, std::uint64_t count, Kind kind) override {
            return !note(!locks->try_lock(first, count, kind));
        }
        void unlock(std::uint64_t first, std::uint64_t count) noexcept override {
            if (!stays()) {
                locks->unlock(first, count);
            }
        }
        bool locked_by_another(std::uint64_t first, std::uint64_t count) override {
            return note(locks->locked_by_another(first, count));
        }
        [[nodiscard]] std::uint64_t inode() const noexcept override { return locks->inode(); }

        StrictDisk& disk;
        std::unique_ptr<ByteLocks> locks;
        bool is_old;
    };

    bool meets_holder(Id id) {
        if (id == 0) {
            return false;
        }
        if (holders_[id] > 0) {
            --holders_[id];
            return true;
        }
        return std::ranges::any_of(image.inodes.at(id).seen.entries, [&](const auto& entry) {
            return meets_holder(entry.second) || open_[entry.second] > 0;
        });
    }

    void refuse_if(bool in_use, const std::string& path) {
        if (in_use) {
            ++refusals;
            files::fail("use", path, EBUSY);
        }
    }

    std::map<Id, int> holders_;
    std::map<Id, int> open_;
    int lingering_ = 0;
    std::vector<std::unique_ptr<detail::ByteLocks>> dead_locks_;
};

void change_much(const Docs& a, const Docs& b) {
    for (const Docs& docs : {a, b}) {
        docs.append("ONE", "!");
        docs.rename("tree", "moved");
        docs.write("moved/leaf", docs.read("moved/deep/leaf").value());
        docs.remove_all("other");
    }
}

Tree changed_much() {
    StrictDisk disk;
    TwoRoots(disk).commit(&change_much);
    EXPECT_EQ(disk.refusals, 0) << "jtx's own open files must not be in its way";
    return contents(disk.image);
}

TEST(WindowsRules, AFileThatIsHeldForAWhileIsWaitedForBeforeTheCommit) {
    for (const char* path : {"/data/a/one", "/data/b/tree/deep/leaf", "/data/b/other/leaf"}) {
        StrictDisk disk;
        disk.hold(path, 20);
        TwoRoots program(disk);
        program.commit(&change_much);
        EXPECT_EQ(disk.refusals, 0) << path;
        EXPECT_EQ(contents(disk.image), changed_much()) << path;
        EXPECT_THAT(program.errors, testing::IsEmpty());
    }
}

TEST(WindowsRules, AFileThatStaysOpenUnderAFolderStopsTheWholeCommit) {
    StrictDisk disk;
    disk.hold("/data/b/tree/deep/leaf", 1'000'000'000);
    TwoRoots program(disk);
    const auto commit = [&] {
        program.manager.run({.timeout = std::chrono::seconds(2)}, [&](Transaction& tx) {
            change_much(tx.use(program.a), tx.use(program.b));
        });
    };
    EXPECT_THAT(commit, testing::ThrowsMessage<Timeout>(testing::HasSubstr("another program")));
    EXPECT_EQ(contents(disk.image), contents(windows_disk()));
}

TEST(WindowsRules, AScannerThatOpensEachNewFileOnlyDelaysTheCommit) {
    StrictDisk disk;
    disk.scans_new_files = 8;
    TwoRoots program(disk);
    program.commit(&change_much);
    EXPECT_GT(disk.refusals, 0);
    EXPECT_EQ(contents(disk.image), changed_much());
    EXPECT_THAT(program.errors, testing::IsEmpty());
}

TEST(WindowsRules, AFileThatIsOpenedAfterTheCheckIsWaitedFor) {
    StrictDisk disk;
    TwoRoots program(disk);
    disk.before = [&](std::string_view operation, const std::string& path) {
        // The first thing to move is "tree".
        if (operation == "rename" && path.starts_with("/data/b/.jtx/stage/") &&
            disk.refusals == 0) {
            disk.hold("/data/b/other/leaf", 8);
            disk.hold("/data/b/one", 8);
        }
        return 0;
    };
    program.commit(&change_much);
    EXPECT_EQ(disk.refusals, 16);
    EXPECT_EQ(contents(disk.image), changed_much());
    EXPECT_THAT(program.errors, testing::IsEmpty());
}

TEST(WindowsRules, TheLocksOfADeadProcessMayLinger) {
    const Tree before = contents(windows_disk());
    const Tree after = changed_much();
    bool died = true;
    for (int syncs = 0; died; ++syncs) {
        StrictDisk disk;
        died = false;
        disk.before = [&, left = syncs](std::string_view operation, const std::string&) mutable {
            if (operation == "sync" && left-- == 0) {
                died = true;
                disk.linger(10);
            }
            return died ? EIO : 0;
        };
        const bool threw = !files::best_effort([&] { TwoRoots(disk).commit(&change_much); });
        disk.before = nullptr;

        TwoRoots next(disk);
        next.manager.recover();
        next.manager.run({.attempts = 10}, [&](Transaction& tx) {
            EXPECT_EQ(tx.use(next.a).read("one"), tx.use(next.b).read("one")) << syncs;
        });
        EXPECT_THAT(next.manager.recover().in_doubt, testing::IsEmpty());
        const Tree found = contents(disk.image);
        EXPECT_TRUE(found == after || (threw && found == before)) << syncs;
    }
}

TEST(WindowsRules, ACommitFromLinuxWithANameThatWindowsLacksLosesNothing) {
    StrictDisk disk;
    {
        SimulatedDisk source(used_disk());
        source.before = [](std::string_view operation, const std::string& path) {
            return operation == "rename" && path.starts_with("/data/a/n") ? EIO : 0;
        };
        TwoRoots(source).commit([](const Docs& a, const Docs&) {
            a.write("nul.txt", "precious");
            a.write("one", "new");
        });
        disk.image = source.image;
        disk.image.like_windows = true;
    }
    TwoRoots program(disk);
    program.commit([](const Docs& a, const Docs&) { EXPECT_EQ(a.read("one"), "new"); });
    EXPECT_THAT(program.errors, testing::ElementsAre(testing::HasSubstr("nul.txt")));
    EXPECT_THAT(contents(disk.image, "/.jtx/kept"),
                testing::ElementsAre(testing::Pair(testing::_, testing::EndsWith("precious"))));
}

}  // namespace
}  // namespace jtx::test
