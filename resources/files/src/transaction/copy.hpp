#pragma once

#include <string>

#include "workspace.hpp"

namespace jtx::detail::files {

/// Each copies a file or a tree to `to`, wholly or not at all.
void copy(Workspace& work, const std::string& from, const std::string& to);
/// `source` is any path on this machine, and is read from the disk as it is.
void copy_in(Workspace& work, const Site& site, const std::string& source, const std::string& to);

}  // namespace jtx::detail::files
