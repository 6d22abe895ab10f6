#include <cerrno>

#include "simulated_roots.hpp"
#include "support/text.hpp"

namespace jtx::test {
namespace {

/// A disk that ignores case and refuses some names.
class Names : public testing::Test {
protected:
    void run(const std::function<void(Docs)>& body) {
        program.commit([&](const Docs& a, const Docs&) { body(a); });
    }
    /// The bytes under exactly that spelling.
    std::string stored(const std::string& path) {
        const Tree tree = contents(disk.image);
        const auto found = tree.find("/data/a/" + path);
        return found == tree.end() ? "missing" : found->second.substr(found->second.find(' ') + 1);
    }
    void TearDown() override {
        EXPECT_THAT(contents(disk.image, "/.jtx/stage"), testing::IsEmpty());
        EXPECT_THAT(program.errors, testing::IsEmpty());
    }

    SimulatedDisk disk{windows_disk()};
    TwoRoots program{disk};
};

TEST_F(Names, ARenameCanChangeTheCaseAlone) {
    run([](const Docs& docs) { docs.rename("one", "One"); });
    run([](const Docs& docs) {
        docs.rename("Tree", "TREE");
        docs.append("TREE/leaf", "!");
        docs.rename("two", "Two");
        docs.rename("Two", "three");
    });
    EXPECT_EQ(stored("One"), "old one");
    EXPECT_EQ(stored("TREE/leaf"), "old tree/leaf!");
    EXPECT_EQ(stored("three"), "old two");
}

TEST_F(Names, AllSpellingsOfAnExistingPathAreOnePath) {
    run([](const Docs& docs) {
        docs.append("ONE", ", first");
        docs.append("One", ", second");
        docs.remove("two");
        docs.write("TWO", "new");
        docs.write("TREE/Leaf", "new");
        docs.copy("tree", "copy");
        EXPECT_THAT([&] { docs.rename("tree", "TREE/inner"); }, fails_with(EINVAL));
    });
    EXPECT_EQ(stored("one"), "old one, first, second");
    EXPECT_EQ(stored("TWO"), "new");
    EXPECT_EQ(stored("copy/leaf"), "new");
}

TEST_F(Names, TwoSpellingsOfANewNameAreOnePath) {
    run([](const Docs& docs) {
        docs.append("new", "1");
        docs.append("New", "2");
        docs.write("folder/x", "3");
        docs.write("Folder/y", "4");
        docs.rename("one", "One");
        docs.write("one", "5");
        EXPECT_EQ(docs.read("NEW"), "12");
    });
    EXPECT_EQ(stored("new") + stored("folder/x") + stored("folder/y") + stored("One"), "12345");
}

TEST_F(Names, NoSpellingReachesTheState) {
    run([](const Docs& docs) {
        EXPECT_THROW(docs.write(".JTX/log", "x"), UsageError);
        EXPECT_THROW(docs.remove_all(".Jtx"), UsageError);
        EXPECT_THROW(docs.copy_in("/data/A/.JTX/log", "x"), UsageError);
    });
}

TEST_F(Names, ANameThatTheDiskRefusesIsFoundBeforeAnythingCommits) {
    const Tree before = contents(disk.image);
    for (const char* path : {"at 10:30", "new/at 10:30", "at 10:30/x"}) {
        const Work both = [&](const Docs& a, const Docs& b) {
            a.write(path, "x");
            b.write("one", "x");
        };
        EXPECT_THAT([&] { program.commit(both); }, fails_with(EINVAL));
        EXPECT_THAT([&] { run([&](const Docs& docs) { docs.rename("one", path); }); },
                    fails_with(EINVAL));
    }
    EXPECT_EQ(contents(disk.image), before);
}

/// As APFS, it also takes a letter with an accent for that letter followed by the accent.
class Accents : public Names {
protected:
    static std::string decomposed_in_lower_case(std::string_view name) {
        std::string text = detail::lower_case(name);
        for (const std::string composed : {"\u00E9", "\u00C9"}) {
            for (auto at = text.find(composed); at != text.npos; at = text.find(composed)) {
                text.replace(at, composed.size(), "e\u0301");
            }
        }
        return text;
    }

    Accents() { disk.image.folded = &decomposed_in_lower_case; }
};

TEST_F(Accents, ComposedAndDecomposedNamesAreOnePath) {
    run([](const Docs& docs) {
        docs.append("caf\u00E9/\u00E9t\u00E9", "1");
        docs.append("cafe\u0301/e\u0301t\u00E9", "2");
        EXPECT_EQ(docs.read("CAF\u00C9/\u00C9TE\u0301"), "12");
        EXPECT_FALSE(docs.exists("cafe"));
        EXPECT_FALSE(docs.exists("caf\u00E8"));
    });
    run([](const Docs& docs) {
        docs.append("cafe\u0301/\u00E9te\u0301", "3");
        docs.append("caf\u00E9/\u00E9t\u00E9", "4");
    });
    EXPECT_EQ(stored("caf\u00E9/\u00E9t\u00E9"), "1234");
    run([](const Docs& docs) { docs.rename("caf\u00E9", "cafe\u0301"); });
    EXPECT_EQ(stored("cafe\u0301/\u00E9t\u00E9"), "1234");
}

TEST_F(Accents, AnUnfinishedCommitHoldsEverySpelling) {
    disk.before = [](std::string_view operation, const std::string& path) {
        return operation == "rename" && path.ends_with("caf\u00E9") ? EIO : 0;
    };
    run([](const Docs& docs) {
        docs.write("caf\u00E9", "1");
        docs.write("one", "1");
    });
    EXPECT_THAT(std::exchange(program.errors, {}), testing::SizeIs(1));
    disk.before = nullptr;
    TwoRoots(disk).commit([](const Docs& a, const Docs&) { a.append("Cafe\u0301", "2"); });
    EXPECT_EQ(stored("caf\u00E9"), "12");
}

}  // namespace
}  // namespace jtx::test
