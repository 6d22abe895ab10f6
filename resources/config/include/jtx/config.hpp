#pragma once

#include <filesystem>

#include <jtx/manager.hpp>

namespace jtx {

/// Adds the resources that a JSON file names, and sets the manager options that it gives. Opens no
/// resource; look the handles up with `manager.find<R>(name)`.
///
/// A fault in the file is a UsageError that names its place, and leaves the manager as it was.
void configure(JtxTransactionManager& manager, const std::filesystem::path& file);

}  // namespace jtx
