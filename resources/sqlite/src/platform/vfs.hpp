#pragma once

#include <string>

// A VFS is the part of SQLite that talks to the operating system.

namespace jtx::detail::sqlite {

/// The name of the VFS for this system's files.
const char* file_vfs() noexcept;

struct Opening {
    std::string name;
    /// Empty for the program's default.
    std::string vfs{};
};

/// What to give SQLite for a URI or an absolute path of any length.
Opening opening_of(const std::string& name);

}  // namespace jtx::detail::sqlite
