#pragma once

#include <cstdio>
#include <filesystem>

// For paths that users give. On Windows the standard library stops at 260 characters, and that of
// mingw-w64 takes a network share for a folder of the current drive.

namespace jtx::detail {

/// Throws std::system_error.
std::filesystem::path absolute_path(const std::filesystem::path& path);

/// Makes a path absolute, and resolves its links as far as it exists. On Windows it also gives
/// those names the spelling that the disk has. Throws std::system_error.
std::filesystem::path resolved_path(const std::filesystem::path& path);

/// Creates a folder in one that exists, unless it is there. Throws std::system_error.
void make_folder(const std::filesystem::path& folder);

/// As fopen() with "rb".
std::FILE* open_for_reading(const std::filesystem::path& file);

}  // namespace jtx::detail
