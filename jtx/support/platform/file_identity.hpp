#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>

namespace jtx::detail {

/// What a file or folder keeps through a rename and a restart, and what a copy of it loses.
struct FileIdentity {
    std::uint64_t inode = 0;
    /// In nanoseconds since 1970, or 0 where the file system does not keep it. It counts because
    /// inode numbers are used again.
    std::uint64_t born = 0;

    [[nodiscard]] bool matches(const FileIdentity& other) const noexcept {
        return inode == other.inode && (born == other.born || born == 0 || other.born == 0);
    }
};

/// Follows links, and returns nothing if the file is missing. Throws std::system_error.
std::optional<FileIdentity> identity_of(const std::filesystem::path& path);

}  // namespace jtx::detail
