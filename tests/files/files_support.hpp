#pragma once

#include <filesystem>
#include <functional>
#include <map>
#include <mutex>
#include <string>
#include <utility>
#include <vector>

#include <gmock/gmock.h>

#include <jtx/files.hpp>
#include <jtx/jtx.hpp>

#include "support/child_process.hpp"
#include "support/temp_dir.hpp"

namespace jtx::test {

namespace fs = std::filesystem;
using Docs = Files::Access;

/// Each path with a file's bytes, "/" for a folder, or "-> " and the target of a link.
using Tree = std::map<std::string, std::string>;

/// Reads a folder without jtx, and without jtx's state.
inline Tree tree_of(const fs::path& root) {
    Tree tree;
    for (auto entry = fs::recursive_directory_iterator(root); entry != end(entry); ++entry) {
        const std::string path = entry->path().lexically_relative(root).string();
        if (path == ".jtx") {
            entry.disable_recursion_pending();
        } else if (entry->is_symlink()) {
            tree[path] = "-> " + fs::read_symlink(*entry).string();
        } else {
            tree[path] = entry->is_directory() ? "/" : read_file(*entry).value();
        }
    }
    return tree;
}

inline Tree staged_in(const fs::path& root) {
    return fs::exists(root / ".jtx/stage") ? tree_of(root / ".jtx/stage") : Tree();
}

inline unsigned mode_of(const fs::path& path) {
    return static_cast<unsigned>(fs::status(path).permissions());
}

/// Matches a function that throws a ResourceError with that errno.
inline auto fails_with(int code) {
    return testing::Throws<ResourceError>(testing::Property(&ResourceError::code, code));
}

/// A manager that collects what goes to its error handler.
struct Manager : JtxTransactionManager {
    explicit Manager(std::vector<std::string>& errors, Observer observer = {})
        : JtxTransactionManager({.on_error =
                                     [&errors](const Error& error) {
                                         static std::mutex mutex;
                                         const std::lock_guard lock(mutex);
                                         errors.emplace_back(error.what());
                                     },
                                 .observer = std::move(observer)}) {}
};

/// A program with one root.
struct Program {
    explicit Program(Files::Options options, Observer observer = {})
        : manager(errors, std::move(observer)),
          docs(manager.add<Files>("docs", std::move(options))) {}

    void run(const std::function<void(Docs)>& body, const Mode& mode = {}) {
        manager.run(mode, [&](Transaction& tx) { body(tx.use(docs)); });
    }
    /// The same, as a function for a matcher to call.
    std::function<void()> running(std::function<void(Docs)> body, Mode mode = {}) {
        return [this, body = std::move(body), mode = std::move(mode)] { run(body, mode); };
    }

    std::vector<std::string> errors;
    Manager manager;
    Handle<Files> docs;
};

/// A program on a root that exists. Each test leaves nothing staged, and no error unreported.
class RootTest : public testing::Test {
protected:
    RootTest() { fs::create_directory(root); }
    void TearDown() override {
        EXPECT_THAT(staged_in(root), testing::IsEmpty());
        EXPECT_THAT(program.errors, testing::IsEmpty());
    }

    void run(const std::function<void(Docs)>& body, const Mode& mode = {}) {
        program.run(body, mode);
    }
    auto running(std::function<void(Docs)> body, Mode mode = {}) {
        return program.running(std::move(body), std::move(mode));
    }
    void given(const Tree& tree) const {
        for (const auto& [path, content] : tree) {
            fs::create_directories(content == "/" ? root / path : (root / path).parent_path());
            if (content.starts_with("-> ")) {
                fs::create_symlink(content.substr(3), root / path);
            } else if (content != "/") {
                write_file(root / path, content);
            }
        }
    }
    [[nodiscard]] Tree tree() const { return tree_of(root); }

    TempDir temp;
    fs::path root = temp / "the root";
    Program program{{.root = root}};
};

}  // namespace jtx::test
