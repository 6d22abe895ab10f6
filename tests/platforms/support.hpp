#pragma once

#include <filesystem>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include <gmock/gmock.h>

#include <jtx/files.hpp>
#include <jtx/jtx.hpp>

#include "support/child_process.hpp"
#include "support/platform/process.hpp"
#include "support/temp_dir.hpp"
#include "support/utf8_path.hpp"

namespace jtx::test {

namespace fs = std::filesystem;
using namespace std::chrono_literals;
using detail::to_utf8;
using Docs = Files::Access;

inline constexpr bool on_windows = fs::path::preferred_separator == '\\';

/// Work for another process. `PROGRAM --role NAME` does it on the folder that the environment
/// variable JTX_FOLDER names, and exits with 1 if it throws or an expectation fails.
class Role {
public:
    using Body = std::function<void(const fs::path& folder)>;

    Role(std::string name, Body body);

    /// Starts the test program anew. What it prints is appended to `log`.
    [[nodiscard]] std::unique_ptr<ChildProcess> start(const fs::path& folder,
                                                      const fs::path& log = {}) const;

private:
    std::string name_;
};

/// The names in a folder, sorted and without jtx's state, read without jtx.
std::vector<std::string> names_in(const fs::path& folder);

inline auto fails_with(int code) {
    return testing::Throws<ResourceError>(testing::Property(&ResourceError::code, code));
}

/// A manager with one root, which fails the test if its error handler is called.
class OneRoot : public testing::Test {
protected:
    void run(const std::function<void(Docs)>& body) {
        manager.run([&](Transaction& tx) { body(tx.use(docs)); });
    }

    TempDir temp;
    fs::path root = temp / "root";
    JtxTransactionManager manager{
        {.on_error = [](const Error& error) { ADD_FAILURE() << error.what(); }}};
    Handle<Files> docs = manager.add<Files>("docs", {.root = root});
};

}  // namespace jtx::test
