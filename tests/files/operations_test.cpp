#include <cerrno>
#include <fstream>
#include <limits>
#include <random>
#include <thread>

#include <sys/resource.h>

#include "files_support.hpp"

namespace jtx::test {
namespace {

using namespace std::literals;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::ThrowsMessage;

using Operations = RootTest;

struct Abort {};

TEST_F(Operations, BytesAreWrittenAsTheyAre) {
    run([](const Docs& docs) {
        docs.write("blob", Blob{std::byte{'a'}, std::byte{0}, std::byte{0xFF}});
        docs.write("octets", std::vector<unsigned char>{'b', 0});
        docs.write("empty", Blob());
    });
    EXPECT_EQ(tree(), (Tree{{"blob", "a\0\xFF"s}, {"octets", "b\0"s}, {"empty", ""}}));
}

TEST_F(Operations, ARecursiveListingSeesOwnChangesAndFollowsNoLink) {
    given({{"a/gone", ""}, {"a/b/kept", ""}, {"a.txt", ""}});
    fs::create_directory_symlink("..", root / "a/up");
    run([](const Docs& docs) {
        docs.remove("a/gone");
        docs.write("a/b/c/new", "");
        EXPECT_THAT(docs.list_recursive(),
                    ElementsAre("a", "a/b", "a/b/c", "a/b/c/new", "a/b/kept", "a/up", "a.txt"));
        EXPECT_THAT(docs.list_recursive("a/b"), ElementsAre("c", "c/new", "kept"));
        EXPECT_THAT(docs.list_recursive("missing"), IsEmpty());
    });
}

TEST_F(Operations, TheTimeOfTheLastWriteSurvivesARenameAndFollowsAWrite) {
    using std::chrono::system_clock;
    given({{"old", ""}});
    const system_clock::time_point long_ago = std::chrono::sys_days(2001y / 2 / 3) + 4s;
    fs::last_write_time(root / "old", std::chrono::file_clock::from_sys(long_ago));
    const auto started = system_clock::now();
    run([&](const Docs& docs) {
        docs.rename("old", "moved");
        EXPECT_EQ(docs.last_write_time("moved"), long_ago);
        EXPECT_EQ(docs.last_write_time("old"), std::nullopt);
        docs.append("moved", "more");
        EXPECT_GE(docs.last_write_time("moved"), started);
    });
}

TEST_F(Operations, AWrittenFileKeepsTheTimeThatItsTransactionSaw) {
    std::optional<std::chrono::system_clock::time_point> seen;
    run([&](const Docs& docs) {
        docs.write("a", "first");
        EXPECT_TRUE(docs.last_write_time("a"));
        docs.write("a", "second");
        seen = docs.last_write_time("a");
        EXPECT_EQ(docs.last_write_time("a/"), std::nullopt);
    });
    run([&](const Docs& docs) { EXPECT_EQ(docs.last_write_time("a"), seen.value()); });
    Program({.root = temp / "missing"}).run([](const Docs& docs) {
        EXPECT_EQ(docs.last_write_time("."), std::nullopt);
    });
}

TEST_F(Operations, ATransactionSeesItsOwnChangesAndNobodyElseDoes) {
    given({{"old", "old"}, {"gone", "gone"}});
    const Tree before = tree();
    run([&](const Docs& docs) {
        docs.write("a/b/new", "bin\0ary"sv);
        docs.append("old", "er");
        EXPECT_TRUE(docs.remove("gone"));
        EXPECT_FALSE(docs.remove("gone"));
        EXPECT_EQ(docs.read("a/b/new"), "bin\0ary"s);
        EXPECT_EQ(docs.read("old"), "older");
        EXPECT_EQ(docs.size("old"), 5U);
        EXPECT_EQ(docs.read("gone"), std::nullopt);
        EXPECT_EQ(docs.size("gone"), std::nullopt);
        EXPECT_TRUE(docs.is_directory("a/b"));
        EXPECT_THAT(docs.list(), ElementsAre("a", "old"));
        EXPECT_THAT(docs.list("missing"), IsEmpty());
        EXPECT_EQ(tree(), before);
    });
    EXPECT_EQ(tree(), (Tree{{"a", "/"}, {"a/b", "/"}, {"a/b/new", "bin\0ary"s}, {"old", "older"}}));
}

TEST_F(Operations, ARemovedTreeIsIntactAfterARollback) {
    given({{"tree/a", "a"}, {"tree/deep/b", "b"}, {"tree/link", "-> a"}});
    fs::permissions(root / "tree/a", fs::perms(0600));
    const Tree before = tree();
    const auto remove = [](const Docs& docs) {
        EXPECT_EQ(docs.remove_all("tree"), 5U);
        throw Abort();
    };
    EXPECT_THROW(run(remove), Abort);
    EXPECT_EQ(tree(), before);
    EXPECT_EQ(mode_of(root / "tree/a"), 0600U);
}

TEST_F(Operations, ARefusedOperationNamesItsCauseAndLeavesTheTransactionWhole) {
    given({{"file", "x"}, {"full/x", "x"}});
    run([](const Docs& docs) {
        docs.write("kept", "kept");
        EXPECT_THAT([&] { docs.write("full", "x"); }, fails_with(EISDIR));
        EXPECT_THAT([&] { docs.write("new/", "x"); }, fails_with(EISDIR));
        EXPECT_THAT([&] { docs.write("file/x", "x"); }, fails_with(ENOTDIR));
        EXPECT_THAT([&] { docs.read("full"); }, fails_with(EISDIR));
        EXPECT_THAT([&] { docs.list("file"); }, fails_with(ENOTDIR));
        EXPECT_THAT([&] { docs.remove("full"); }, fails_with(ENOTEMPTY));
        EXPECT_THAT([&] { docs.create_directories("file"); }, fails_with(EEXIST));
        EXPECT_THAT([&] { docs.rename("missing", "new/x"); }, fails_with(ENOENT));
        EXPECT_THAT([&] { docs.rename("full", "full/inner"); }, fails_with(EINVAL));
        EXPECT_THAT([&] { docs.copy("full", "full/inner"); }, fails_with(EINVAL));
        EXPECT_THAT([&] { docs.copy("missing", "x"); },
                    ThrowsMessage<ResourceError>(HasSubstr("missing")));
    });
    EXPECT_EQ(tree(), (Tree{{"file", "x"}, {"full", "/"}, {"full/x", "x"}, {"kept", "kept"}}));
}

TEST_F(Operations, ACopyThatFailsMidwayCopiesNothing) {
    given({{"from/a", "a"}, {"from/b", "b"}, {"to/b", "/"}});
    const Tree before = tree();
    run([](const Docs& docs) {
        EXPECT_THAT([&] { docs.copy("from", "to"); }, fails_with(EISDIR));
    });
    EXPECT_EQ(tree(), before);
}

TEST_F(Operations, CopyInTakesAFileOrATreeAsItIsAtThatMoment) {
    write_file(temp / "outside/deep/tool", "tool");
    fs::permissions(temp / "outside/deep/tool", fs::perms(0750));
    fs::create_symlink("deep/tool", temp / "outside/link");
    run([&](const Docs& docs) {
        docs.copy_in(temp / "outside", "in");
        docs.copy_in(temp / "outside/link", "one");
        fs::remove_all(temp / "outside");
        EXPECT_EQ(docs.read("in/link"), "tool");
        EXPECT_THAT([&] { docs.copy_in(temp / "outside", "x"); }, fails_with(ENOENT));
    });
    EXPECT_EQ(tree(), (Tree{{"in", "/"},
                            {"in/deep", "/"},
                            {"in/deep/tool", "tool"},
                            {"in/link", "-> deep/tool"},
                            {"one", "tool"}}));
    EXPECT_EQ(mode_of(root / "in/deep/tool"), 0750U);
}

TEST_F(Operations, CopyingInTheFolderAboveTheRootLeavesOutTheState) {
    run([](const Docs& docs) { docs.write("a", "a"); });
    run([&](const Docs& docs) { docs.copy_in(temp.path(), "all"); });
    EXPECT_EQ(tree_of(root / "all"), (Tree{{"the root", "/"}, {"the root/a", "a"}}));
}

TEST_F(Operations, StreamsSeekAndNest) {
    given({{"empty", ""}});
    run([](const Docs& docs) {
        docs.write("a", [](std::ostream& out) {
            out << "??" << std::string(100000, 'x') << 42;
            EXPECT_EQ(out.tellp(), 100004);
            out.seekp(0) << "ab";
        });
        docs.append("a", "!");
        EXPECT_TRUE(docs.read("a", [&](std::istream& in) {
            EXPECT_EQ(in.get(), 'a');
            EXPECT_EQ(in.seekg(-3, std::ios::end).tellg(), 100002);
            EXPECT_EQ(in.unget().get(), 'x');
            docs.write("a", [&](std::ostream& out) { out << in.rdbuf(); });
        }));
        docs.read("empty", [&](std::istream& in) {
            docs.write("copy", [&](std::ostream& out) { out << in.rdbuf(); });
        });
        EXPECT_THROW(
            docs.write("a", [](std::ostream& out) { (out << "cut").setstate(std::ios::failbit); }),
            ResourceError);
        EXPECT_FALSE(docs.read("missing", [](std::istream&) { ADD_FAILURE(); }));
        EXPECT_THROW(docs.write("a", [](std::ostream&) { throw Abort(); }), Abort);
    });
    EXPECT_EQ(tree(), (Tree{{"a", "42!"}, {"copy", ""}, {"empty", ""}}));
}

TEST_F(Operations, ADeadlineEndsAStream) {
    const auto endless = [](const Docs& docs) {
        docs.write("a", [](std::ostream& out) {
            while (true) {
                out << std::string(70000, 'x');
                std::this_thread::sleep_for(1ms);
            }
        });
    };
    EXPECT_THROW(run(endless, {.timeout = 50ms}), Timeout);
    EXPECT_THAT(tree(), IsEmpty());
}

long peak_kilobytes() {
    rusage usage{};
    getrusage(RUSAGE_SELF, &usage);
    return usage.ru_maxrss;
}

TEST_F(Operations, ALargeFileStreamsThroughInLittleMemory) {
    ChildProcess child([&] {
        const std::string block(1 << 20, 'x');
        const long before = peak_kilobytes();
        run([&](const Docs& docs) {
            docs.write("large", [&](std::ostream& out) {
                for (int count = 0; count < 96; ++count) {
                    out << block;
                }
            });
            docs.append("large", block);
        });
        run([&](const Docs& docs) {
            docs.read("large", [](std::istream& in) {
                EXPECT_EQ(in.ignore(std::numeric_limits<std::streamsize>::max()).gcount(),
                          97 << 20);
            });
        });
        EXPECT_LT(peak_kilobytes() - before, 32 * 1024);
    });
    EXPECT_EQ(child.wait(), 0);
}

TEST_F(Operations, TenThousandFilesNeedFewDescriptors) {
    ChildProcess child([&] {
        const rlimit limit{64, 64};
        ASSERT_EQ(setrlimit(RLIMIT_NOFILE, &limit), 0);
        run([](const Docs& docs) {
            for (int file = 0; file < 10000; ++file) {
                docs.write(std::to_string(file % 10) + "/" + std::to_string(file), "x");
            }
        });
    });
    EXPECT_EQ(child.wait(), 0);
    EXPECT_EQ(std::distance(fs::directory_iterator(root / "7"), {}), 1000);
}

TEST_F(Operations, AFullDiskLeavesNothingStaged) {
    given({{"a", "old"}});
    ChildProcess child([&] {
        const rlimit limit{4096, 4096};
        ASSERT_NE(std::signal(SIGXFSZ, SIG_IGN), SIG_ERR);
        ASSERT_EQ(setrlimit(RLIMIT_FSIZE, &limit), 0);
        const auto fill = [](const Docs& docs) {
            docs.write("b", "small");
            docs.write("a", std::string(10000, 'x'));
        };
        EXPECT_THAT(running(fill), fails_with(EFBIG));
        run([](const Docs& docs) { docs.write("c/d", "fits"); });
    });
    EXPECT_EQ(child.wait(), 0);
    EXPECT_EQ(tree(), (Tree{{"a", "old"}, {"c", "/"}, {"c/d", "fits"}}));
}

TEST_F(Operations, OutsideATransactionEachTakesEffectAtOnce) {
    run(
        [&](const Docs& docs) {
            docs.write("a/b", "b");
            EXPECT_EQ(read_file(root / "a/b"), "b");
            docs.rename("a", "c");
            EXPECT_EQ(read_file(root / "c/b"), "b");
        },
        {.propagation = Propagation::supports});
}

TEST_F(Operations, AReadOnlyTransactionWritesNothingAtAll) {
    given({{"a", "a"}});
    run(
        [](const Docs& docs) {
            EXPECT_EQ(docs.read("a"), "a");
            EXPECT_THROW(docs.write("a", "b"), ReadOnly);
            EXPECT_THROW(docs.remove("missing"), ReadOnly);
        },
        {.isolation = Isolation::serializable, .read_only = true});
    EXPECT_FALSE(fs::exists(root / ".jtx"));
}

TEST_F(Operations, JsonComesBackAsItWasWritten) {
    const nlohmann::json value = {{"name", "Zo\xC3\xAB"}, {"list", {1, 2.5, nullptr}}};
    run([&](const Docs& docs) {
        docs.write_json("object", value);
        docs.write_json("null", nullptr);
    });
    run([&](const Docs& docs) {
        EXPECT_EQ(docs.read_json("object").value(), value);
        EXPECT_TRUE(docs.read_json("null").value().is_null());
        EXPECT_FALSE(docs.read_json("missing").has_value());
    });
}

TEST_F(Operations, JsonThatWouldNotComeBackIsNotWritten) {
    const auto deep = nlohmann::json::parse(std::string(257, '[') + std::string(257, ']'));
    run([&](const Docs& docs) {
        EXPECT_THROW(docs.write_json("a", "\xFF"), UsageError);
        EXPECT_THROW(docs.write_json("a", std::numeric_limits<double>::infinity()), UsageError);
        EXPECT_THROW(docs.write_json("a", deep), UsageError);
        docs.write_json("b", deep[0]);
        EXPECT_TRUE(docs.read_json("b").value() == deep[0]);
        EXPECT_FALSE(docs.exists("a"));
    });
}

TEST_F(Operations, JsonIsReadAsPeopleSaveIt) {
    for (const std::string& text :
         {"\xEF\xBB\xBF[1]"s, "// note\r\n[1 /* one */]\r\n"s, "\xFF\xFE[\0\x31\0]\0"s,
          "\xFE\xFF\0[\0\x31\0]"s, "[\0\x31\0]\0"s}) {
        write_file(root / "a.json", text);
        run([](const Docs& docs) { EXPECT_EQ(docs.read_json("a.json").value().dump(), "[1]"); });
    }
}

TEST_F(Operations, BadJsonIsNamedByFileLineAndCause) {
    const auto message = [&](const std::string& text, const std::string& expected) {
        write_file(root / "a.json", text);
        EXPECT_THAT(running([](const Docs& docs) { EXPECT_FALSE(docs.read_json("a.json")); }),
                    ThrowsMessage<ResourceError>(AllOf(HasSubstr("a.json"), HasSubstr(expected))));
    };
    message("{\r\n\"a\": 1,\r\n\"b\" 2}", "line 3: unexpected number");
    message("", "line 1: unexpected end of input");
    message("[\n\"\xE9\"]", "line 2: a string is not UTF-8");
    message(std::string(100000, '['), "nested deeper than 256");
}

/// Does random operations both through jtx and with std::filesystem on a plain folder.
class Mirror {
public:
    Mirror(Program& program, fs::path plain, unsigned seed)
        : program_(program), plain_(std::move(plain)), random_(seed) {
        fs::create_directory(plain_);
    }

    /// A transaction, or a savepoint in one, that ends either way.
    void block(int depth) {
        const fs::path backup = plain_.string() + std::to_string(depth);
        const bool keep = pick(4) != 0;
        if (!keep) {
            fs::copy(plain_, backup, fs::copy_options::recursive);
        }
        auto tx = program_.manager.request({.propagation = Propagation::nested});
        for (auto steps = 1 + pick(12); steps > 0; --steps) {
            if (depth < 3 && pick(10) == 0) {
                block(depth + 1);
            } else {
                step(tx.use(program_.docs));
            }
        }
        if (keep) {
            tx.commit();
        } else {
            fs::remove_all(plain_);
            fs::rename(backup, plain_);
        }
    }

private:
    unsigned pick(unsigned count) { return static_cast<unsigned>(random_() % count); }

    fs::path any_path() {
        fs::path path;
        for (auto depth = 1 + pick(5) / 2; depth > 0; --depth) {
            path /= std::string(1, static_cast<char>('a' + pick(3)));
        }
        return path;
    }

    /// Both succeed or both fail. If they fail, the folders that `target` needed are not made.
    void both(const fs::path& target, const std::function<void()>& through_jtx,
              const std::function<void()>& directly) const {
        fs::path first_new = plain_ / target;
        while (!fs::exists(first_new.parent_path())) {
            first_new = first_new.parent_path();
        }
        const bool makes_folders = first_new != plain_ / target;
        try {
            fs::create_directories((plain_ / target).parent_path());
            directly();
        } catch (const std::system_error&) {
            if (makes_folders && fs::exists(first_new)) {
                fs::remove_all(first_new);
            }
            EXPECT_THROW(through_jtx(), ResourceError) << target;
            return;
        }
        EXPECT_NO_THROW(through_jtx()) << target;
    }

    void change(const Docs& docs, const fs::path& path, const fs::path& from) {
        const fs::path plain = plain_ / path;
        const std::string bytes = std::to_string(++counter_) + " ";
        const auto put = [&](std::ios::openmode mode) {
            std::ofstream out(plain, mode);
            out.exceptions(std::ios::failbit);
            out << bytes;
        };
        const bool has_source = fs::exists(plain_ / from);
        const bool nested =
            from.string().starts_with(path.string()) || path.string().starts_with(from.string());
        const unsigned choice = pick(9);
        if (choice < 2) {
            both(path, [&] { docs.write(path, bytes); }, [&] { put(std::ios::trunc); });
        } else if (choice < 3) {
            both(path, [&] { docs.append(path, bytes); }, [&] { put(std::ios::app); });
        } else if (choice < 4) {
            both(
                path, [&] { docs.create_directories(path); },
                [&] { fs::create_directories(plain); });
        } else if (choice < 7 && has_source) {
            both(path, [&] { docs.rename(from, path); }, [&] { fs::rename(plain_ / from, plain); });
        } else if (choice == 7 && has_source && !nested && !fs::exists(plain)) {
            both(
                path, [&] { docs.copy(from, path); },
                [&] { fs::copy(plain_ / from, plain, fs::copy_options::recursive); });
        } else if (fs::exists(plain) && pick(2) == 0) {
            both(path, [&] { docs.remove(path); }, [&] { fs::remove(plain); });
        } else {
            EXPECT_EQ(docs.remove_all(path), fs::exists(plain) ? fs::remove_all(plain) : 0);
        }
    }

    void step(const Docs& docs) {
        const fs::path target = any_path();
        change(docs, target, any_path());
        const fs::path path = any_path();
        EXPECT_EQ(docs.exists(path), fs::exists(plain_ / path)) << path;
        if (fs::is_directory(plain_ / path)) {
            std::vector<fs::path> names;
            for (const auto& entry : fs::directory_iterator(plain_ / path)) {
                names.push_back(entry.path().filename());
            }
            std::ranges::sort(names);
            EXPECT_EQ(docs.list(path), names) << path;
        } else {
            const auto bytes = read_file(plain_ / path);
            EXPECT_EQ(docs.read(path), bytes) << path;
            EXPECT_EQ(docs.size(path), bytes ? std::optional(bytes->size()) : std::nullopt) << path;
        }
    }

    Program& program_;
    fs::path plain_;
    std::mt19937 random_;
    int counter_ = 0;
};

TEST_F(Operations, RandomSequencesMatchAPlainFolder) {
    const auto seed = static_cast<unsigned>(GTEST_FLAG_GET(random_seed));
    Mirror mirror(program, temp / "plain", seed);
    for (int round = 0; round < 300 && !HasFailure(); ++round) {
        SCOPED_TRACE("seed " + std::to_string(seed) + ", transaction " + std::to_string(round));
        mirror.block(0);
        EXPECT_EQ(tree(), tree_of(temp / "plain"));
    }
}

TEST_F(Operations, AStreamedReadMayGiveEachLineASavepoint) {
    run([&](const Docs& docs) {
        docs.write("names", "a\nbad\n");
        docs.append("names", "b\n");
        docs.read("names", [&](std::istream& in) {
            for (std::string name; std::getline(in, name);) {
                program.manager.run({.propagation = Propagation::nested}, [&](Transaction& line) {
                    docs.append("names", "+");
                    docs.write(name, "");
                    if (name == "bad") {
                        line.set_rollback_only();
                    }
                });
            }
        });
    });
    EXPECT_EQ(tree(), (Tree{{"a", ""}, {"b", ""}, {"names", "a\nbad\nb\n++"}}));
}

}  // namespace
}  // namespace jtx::test
