#include <chrono>
#include <csignal>
#include <filesystem>
#include <map>
#include <string>
#include <thread>
#include <vector>

#include <SQLiteCpp/SQLiteCpp.h>
#include <sys/stat.h>

#include "program.hpp"

namespace jtx::test {
namespace {

namespace fs = std::filesystem;
using Sizes = std::map<std::string, std::uintmax_t>;

class Shelf : public testing::Test {
protected:
    [[nodiscard]] std::vector<std::string> command(std::vector<std::string> arguments) const {
        arguments.insert(arguments.begin(), {JTX_SHELF, "--library", library});
        return arguments;
    }
    Ended shelf(std::vector<std::string> arguments) const {
        return run_program(command(std::move(arguments)));
    }

    /// These two read without jtx.
    [[nodiscard]] Sizes stored() const {
        Sizes sizes;
        for (const auto& entry : fs::recursive_directory_iterator(library / "store")) {
            const auto name = entry.path().lexically_relative(library / "store");
            if (entry.is_regular_file() && *name.begin() != ".jtx") {
                sizes[name] = entry.file_size();
            }
        }
        return sizes;
    }
    [[nodiscard]] Sizes indexed() const {
        const SQLite::Database index(library / "index.db", SQLite::OPEN_READWRITE);
        Sizes sizes;
        for (SQLite::Statement rows(index, "SELECT name, size FROM documents");
             rows.executeStep();) {
            sizes[rows.getColumn(0).getString()] = rows.getColumn(1).getUInt();
        }
        return sizes;
    }

    /// Starts to import `tree`, and sends a signal some time after the first batch.
    int interrupt_import(int signal, std::chrono::milliseconds delay) const {
        const TempDir logs;
        ChildProcess import(command({"add", tree}), logs / "log");
        EXPECT_TRUE(eventually([&] { return !read_file(logs / "log").value_or("").empty(); }));
        std::this_thread::sleep_for(delay);
        import.signal(signal);
        return import.wait();
    }

    TempDir folder;
    fs::path library = folder / "my library";
    fs::path tree = folder / "papers";
};

TEST_F(Shelf, AddsListsRenamesAndRemoves) {
    write_file(tree / "a.txt", "one");
    write_file(tree / "old/it's \xFF\n%.txt", "three");
    write_file(tree / "old.txt", "");
    write_file(folder / "note", "note");
    EXPECT_THAT(shelf({"add", tree / "", folder / "note"}), exits_with(0, "4 added"));
    EXPECT_THAT(shelf({"add", tree}), exits_with(0, "0 added, 3 already there"));
    EXPECT_EQ(shelf({"list", "papers/old"}).output, "5\tpapers/old/it's \xFF\n%.txt\n");

    EXPECT_THAT(shelf({"rename", "papers/old/", "./archive//2024"}), exits_with(0));
    EXPECT_THAT(shelf({"rename", "note", "papers/a.txt"}), exits_with(1, "is taken"));
    EXPECT_THAT(shelf({"rename", "note", "../outside"}), exits_with(1));
    EXPECT_THAT(shelf({"rename", "note", "papers/../../outside"}), exits_with(1));
    EXPECT_THAT(shelf({"rename", "papers", "papers/inner"}), exits_with(1));
    EXPECT_THAT(shelf({"remove", "nothing"}), exits_with(1, "there is no document"));
    EXPECT_THAT(shelf({"remove", "."}), exits_with(1));
    EXPECT_THAT(shelf({"remove", "papers"}), exits_with(0));
    EXPECT_THAT(shelf({"shred"}), exits_with(2));
    EXPECT_EQ(stored(), (Sizes{{"archive/2024/it's \xFF\n%.txt", 5}, {"note", 4}}));
    EXPECT_EQ(indexed(), stored());
}

TEST_F(Shelf, SkipsBadFilesAndKeepsTheRest) {
    write_file(tree / "taken", "first");
    EXPECT_THAT(shelf({"add", tree}), exits_with(0));
    write_file(tree / "taken", "second");
    write_file(tree / "good", "good");
    fs::create_symlink("nowhere", tree / "dangling");
    fs::create_directory_symlink(".", tree / "loop");
    ASSERT_EQ(::mkfifo((tree / "pipe").c_str(), 0600), 0);
    write_file(folder / ".jtx", "the store refuses this name");
    EXPECT_THAT(shelf({"add", tree, folder / ".jtx", folder / "missing"}),
                exits_with(1, "1 added, 0 already there, 6 skipped"));
    EXPECT_EQ(stored(), (Sizes{{"papers/good", 4}, {"papers/taken", 5}}));
    EXPECT_EQ(indexed(), stored());
}

TEST_F(Shelf, VerifyFindsWhatWasDoneBehindItsBack) {
    write_file(tree / "changed", "old");
    write_file(tree / "lost", "old");
    EXPECT_THAT(shelf({"verify"}), exits_with(0));
    EXPECT_THAT(shelf({"add", tree}), exits_with(0));
    EXPECT_THAT(shelf({"verify"}), exits_with(0));
    write_file(library / "store/papers/changed", "new");
    fs::rename(library / "store/papers/lost", library / "store/stray");
    EXPECT_THAT(shelf({"verify"}), exits_with(1,
                                              "\"papers/changed\" has changed\n"
                                              "\"papers/lost\" is missing from the store\n"
                                              "\"stray\" is not in the index\n"));
}

TEST_F(Shelf, AnImportThatIsStoppedLeavesStoreAndIndexInAgreement) {
    constexpr std::size_t count = 2000;
    for (std::size_t n = 0; n < count; ++n) {
        write_file(tree / std::to_string(n % 20) / std::to_string(n), std::string(n, 'x'));
    }
    EXPECT_EQ(interrupt_import(SIGINT, {}), 130);
    EXPECT_THAT(stored().size(), testing::AllOf(testing::Gt(0), testing::Lt(count)));
    EXPECT_EQ(indexed(), stored());

    for (const int delay : {20, 70, 120, 170, 220}) {
        interrupt_import(SIGKILL, std::chrono::milliseconds(delay));
        EXPECT_THAT(shelf({"list", "nothing"}), exits_with(0));
        EXPECT_EQ(indexed(), stored());
    }
    EXPECT_THAT(shelf({"add", tree}), exits_with(0, "2000/2000"));
    EXPECT_THAT(shelf({"verify"}), exits_with(0));
    EXPECT_EQ(stored().size(), count);
}

}  // namespace
}  // namespace jtx::test
