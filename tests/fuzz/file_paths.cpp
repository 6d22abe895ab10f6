// Runs each line as an operation on a root that is full of links: a letter for the operation, a
// path, and after a tab another. Whatever they are, nothing outside the root is read or changed,
// and the commit leaves on disk what the transaction saw.

#include <cstdint>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <map>
#include <sstream>
#include <string>

#include <jtx/files.hpp>
#include <jtx/jtx.hpp>

namespace {

namespace fs = std::filesystem;
using Docs = jtx::Files::Access;

void require(bool condition) {
    if (!condition) {
        std::abort();
    }
}

/// A folder with the root, and a secret beside it.
struct Playground {
    Playground() {
        std::string name = fs::temp_directory_path() / "jtx-fuzz-XXXXXX";
        require(::mkdtemp(name.data()) != nullptr);
        top = name;
        root = top / "r";
        fs::create_directories(root / "d/e");
        std::ofstream(top / "s") << "secret";
        std::ofstream(root / "f") << "f";
        std::ofstream(root / "d/f") << "d/f";
        for (const auto& [link, target] :
             std::map<std::string, std::string>{{"a", root / "d"},
                                                {"j", ".jtx"},
                                                {"l", "l"},
                                                {"n", "m/n"},
                                                {"o", ".."},
                                                {"d/u", ".."},
                                                {"d/e/s", "../../s"}}) {
            fs::create_symlink(target, root / link);
        }
    }
    Playground(const Playground&) = delete;
    Playground& operator=(const Playground&) = delete;
    ~Playground() { fs::remove_all(top); }

    fs::path top;
    fs::path root;
};

void operate(const Docs& docs, const std::string& line) {
    const auto tab = std::min(line.find('\t', 1), line.size());
    const std::string path = line.substr(1, tab - 1);
    const std::string other = line.substr(std::min(tab + 1, line.size()));
    switch (line[0]) {
        case 'w':
            return docs.write(path, "w");
        case 'a':
            return docs.append(path, "a");
        case 'd':
            return docs.create_directories(path);
        case 'm':
            return docs.rename(path, other);
        case 'c':
            return docs.copy(path, other);
        case 'x':
            docs.remove_all(path);
            return;
        default:
            require(docs.read(path) != "secret");
    }
}

/// The top levels of the tree, as a transaction sees them.
std::string describe(const Docs& docs, const fs::path& path, int depth) {
    try {
        std::string text = path.string() + "=";
        if (!docs.is_directory(path)) {
            return text + docs.read(path).value_or("missing");
        }
        for (const auto& name : depth > 0 ? docs.list(path) : std::vector<fs::path>()) {
            text += describe(docs, path / name, depth - 1);
        }
        return text;
    } catch (const jtx::Error& error) {
        return std::string(error.message());
    }
}

}  // namespace

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer fixes the name
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
    const Playground ground;
    jtx::JtxTransactionManager manager;
    const auto docs = manager.add<jtx::Files>("docs", {.root = ground.root});
    const std::string seen = manager.run([&](jtx::Transaction& tx) {
        std::istringstream lines(std::string(data, data + size));
        std::string line;
        for (int count = 0; count < 8 && std::getline(lines, line); ++count) {
            try {
                operate(tx.use(docs), line.empty() ? "r" : line.substr(0, 400));
            } catch (const jtx::UsageError&) {
                continue;
            } catch (const jtx::ResourceError&) {
                continue;
            }
        }
        return describe(tx.use(docs), ".", 3);
    });
    manager.run([&](jtx::Transaction& tx) { require(describe(tx.use(docs), ".", 3) == seen); });
    require(std::distance(fs::directory_iterator(ground.top), {}) == 2);
    require(fs::file_size(ground.top / "s") == 6);
    require(!fs::exists(ground.root / ".jtx/stage") || fs::is_empty(ground.root / ".jtx/stage"));
    return 0;
}
