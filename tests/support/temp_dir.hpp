#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <string_view>

namespace jtx::test {

/// A new folder with a short path, as unix sockets need, removed with all that is in it.
class TempDir {
public:
    TempDir();
    TempDir(const TempDir&) = delete;
    TempDir& operator=(const TempDir&) = delete;
    ~TempDir();

    [[nodiscard]] const std::filesystem::path& path() const { return path_; }
    std::filesystem::path operator/(const std::filesystem::path& name) const {
        return path_ / name;
    }

private:
    std::filesystem::path path_;
    int owner_;
};

/// A file's bytes, read without jtx, or nothing if it is missing.
std::optional<std::string> read_file(const std::filesystem::path& path);
/// Writes a file without jtx, and the folders above it.
void write_file(const std::filesystem::path& path, std::string_view bytes);

}  // namespace jtx::test
