#include <thread>

#include "../support.hpp"
#include "support/platform/windows_calls.hpp"

namespace jtx::test {
namespace {

namespace windows = detail::windows;

/// Opens a file as most programs do, without leaving others free to rename or remove it.
windows::Handle hold(const fs::path& file, DWORD sharing = FILE_SHARE_READ | FILE_SHARE_WRITE) {
    auto handle = windows::open_existing(file.native(), GENERIC_READ, 0, sharing);
    EXPECT_TRUE(handle);
    return handle;
}

class Holders : public OneRoot {
protected:
    Holders() { write_file(root / "folder/deep/file", "old"); }

    fs::path file = root / "folder/deep/file";
};

TEST_F(Holders, AHeldFileStopsTheCommitBeforeAnythingChanges) {
    const auto held = hold(file);
    const auto hasty = manager.add<Files>("hasty", {.root = root, .lock_timeout = 50ms});
    const auto other = manager.add<Files>("other", {.root = temp / "other"});
    for (const auto& change : std::vector<std::function<void(Docs)>>{
             [](const Docs& in) { in.write("folder/deep/file", "new"); },
             [](const Docs& in) { in.remove("folder/deep/file"); },
             [](const Docs& in) { in.rename("folder/deep/file", "moved"); },
             [](const Docs& in) { in.rename("folder", "moved"); },
             [](const Docs& in) { in.remove_all("folder"); }}) {
        const auto both = [&](Transaction& tx) {
            tx.use(other).write("first", "new");
            change(tx.use(hasty));
        };
        EXPECT_THAT([&] { manager.run(both); },
                    testing::ThrowsMessage<Conflict>(testing::HasSubstr("another program")));
    }
    EXPECT_EQ(read_file(file), "old");
    EXPECT_THAT(names_in(temp / "other"), testing::IsEmpty());
}

TEST_F(Holders, AFileThatIsLetGoIsWaitedFor) {
    for (const DWORD sharing : {DWORD{FILE_SHARE_READ}, windows::share_all}) {
        const std::jthread scanner([held = hold(file, sharing)]() mutable {
            std::this_thread::sleep_for(200ms);
            held = {};
        });
        run([&](const Docs& in) {
            in.write("folder/deep/file", std::to_string(sharing));
            in.write("second", "new");
        });
        EXPECT_EQ(read_file(file), std::to_string(sharing));
    }
}

TEST_F(Holders, AReplacedFileStaysHidden) {
    ASSERT_NE(::SetFileAttributesW(file.c_str(), FILE_ATTRIBUTE_HIDDEN), 0);
    if ((::GetFileAttributesW(file.c_str()) & FILE_ATTRIBUTE_HIDDEN) == 0) {
        GTEST_SKIP() << "This disk does not keep the attribute.";
    }
    run([](const Docs& in) { in.write("folder/deep/file", "new"); });
    EXPECT_NE(::GetFileAttributesW(file.c_str()) & FILE_ATTRIBUTE_HIDDEN, 0);
}

TEST_F(Holders, AShortNameIsASpellingAndNeverReachesTheState) {
    run([](const Docs& in) { in.write("a rather long name.text", "1"); });
    const auto short_name = [&](const char* name) {
        std::wstring path(MAX_PATH, L'\0');
        path.resize(::GetShortPathNameW((root / name).c_str(), path.data(), MAX_PATH));
        return fs::path(path).filename();
    };
    run([&](const Docs& in) {
        EXPECT_THROW(in.write(short_name(".jtx") / "log", "mine"), UsageError);
        in.append(short_name("a rather long name.text"), "2");
        in.append("a rather long name.text", "3");
    });
    EXPECT_EQ(read_file(root / "a rather long name.text"), "123");
}

}  // namespace
}  // namespace jtx::test
