#include "shop.hpp"

namespace jtx::test {
namespace {

class Programs : public testing::Test {
protected:
    /// Of a program that must succeed.
    std::string output_of(const std::vector<std::string>& command) {
        fs::remove(temp / "output");
        const int status = ChildProcess(command, temp / "output").wait();
        auto output = read_file(temp / "output").value_or("");
        EXPECT_EQ(status, 0) << output;
        return output;
    }

    TempDir temp;
    fs::path folder = temp / u8"Bücher 東京";
};

TEST_F(Programs, JtxctlRecoversAFolderWithAUnicodeName) {
    ASSERT_EQ(crashing_shop.start(folder)->wait(), ChildProcess::killed);
    write_file(folder / "shop.json", R"({"resources": {"db": {"type": "sqlite", "path": "shop.db"},
                                                       "docs": {"type": "files", "root": "docs"}}})");
    output_of({JTX_JTXCTL, "--config", to_utf8(folder / "shop.json"), "recover"});
    EXPECT_EQ(read_file(folder / "docs/tally"), "||||||||");
}

TEST_F(Programs, ShelfTakesUnicodeArguments) {
    const std::string library = to_utf8(folder);
    const std::string name = to_utf8(u8"Löwe 🦁");
    write_file(temp / u8"Quelle/Zoë.txt", "line\r\n\x1A more");
    output_of({JTX_SHELF, "-l", library, "add", to_utf8(temp / "Quelle")});
    output_of({JTX_SHELF, "-l", library, "rename", "Quelle", name});
    EXPECT_THAT(output_of({JTX_SHELF, "-l", library, "list"}),
                testing::HasSubstr(name + to_utf8(u8"/Zoë.txt")));
    output_of({JTX_SHELF, "-l", library, "verify"});
}

}  // namespace
}  // namespace jtx::test
