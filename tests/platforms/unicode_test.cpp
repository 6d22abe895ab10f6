#include <jtx/config.hpp>

#include "shop.hpp"

namespace jtx::test {
namespace {

using UnicodePaths = OneRoot;

const fs::path foreign = u8"Grüße 東京 😀";

/// More than the 260 characters at which Windows usually stops.
fs::path long_path() {
    fs::path path;
    for (int depth = 0; depth < 4; ++depth) {
        path /= fs::path(foreign).concat(std::string(60, 'x'));
    }
    return path;
}

TEST_F(UnicodePaths, NamesAreStoredAndListedAsTheyAreGiven) {
    write_file(temp / foreign, "outside");
    run([&](const Docs& in) {
        in.copy_in(temp / foreign, std::filesystem::path(foreign) / foreign);
    });
    EXPECT_EQ(read_file(root / foreign / foreign), "outside");
    run([](const Docs& in) {
        EXPECT_EQ(in.list(foreign), std::vector{foreign});
        EXPECT_THAT([&] { in.rename(foreign / "missing", "b"); },
                    testing::ThrowsMessage<ResourceError>(testing::HasSubstr(to_utf8(foreign))));
    });
}

TEST_F(UnicodePaths, ALongPathWorksWithinARoot) {
    run([](const Docs& in) { in.write(long_path() / "a", "deep"); });
    run([](const Docs& in) { in.rename(long_path() / "a", long_path() / "b"); });
    run([](const Docs& in) {
        EXPECT_EQ(in.read(long_path() / "b"), "deep");
        EXPECT_EQ(in.remove_all(*long_path().begin()), 5U);
    });
    EXPECT_THAT(names_in(root), testing::IsEmpty());
}

TEST_F(UnicodePaths, ADatabaseAndARootRecoverAtALongPath) {
    const fs::path folder = root / long_path();
    ASSERT_EQ(crashing_shop.start(folder)->wait(), ChildProcess::killed);
    EXPECT_EQ(recovering_shop.start(folder)->wait(), 0);
    run([](const Docs& in) { EXPECT_TRUE(in.exists(long_path() / "shop.db")); });
}

TEST_F(UnicodePaths, AConfigurationNamesThemInUtf8) {
    set_environment("JTX_NAME", to_utf8(foreign));
    write_file(temp / foreign / "shop.json",
               R"({"resources": {"db": {"type": "sqlite", "path": "${JTX_NAME}.db"},
                                 "named": {"type": "files", "root": "\u6771\u4eac"}}})");
    configure(manager, temp / foreign / "shop.json");
    manager.run([&](Transaction& tx) {
        tx.use(manager.find<Sqlite>("db")).execute("CREATE TABLE t(v)");
        tx.use(manager.find<Files>("named")).write("a", "x");
    });
    EXPECT_TRUE(fs::exists(temp / foreign / fs::path(foreign).concat(".db")));
    EXPECT_EQ(read_file(temp / foreign / u8"東京/a"), "x");
    EXPECT_THAT([&] { configure(manager, temp / foreign / "missing.json"); },
                testing::ThrowsMessage<UsageError>(testing::HasSubstr(to_utf8(foreign))));
}

}  // namespace
}  // namespace jtx::test
