#pragma once

#include <filesystem>

// These throw std::system_error.

namespace jtx::detail::sqlite {

/// Makes a file or a folder durable, if it exists.
/// Never pass the database itself: closing any descriptor of it drops SQLite's locks.
void sync_if_present(const std::filesystem::path& path);

/// Completes a sync that SQLite has made in `folder`. Apple's build of SQLite leaves the data in
/// the drive's cache, whatever it is told. On other systems this does nothing.
void empty_drive_cache(const std::filesystem::path& folder);

}  // namespace jtx::detail::sqlite
