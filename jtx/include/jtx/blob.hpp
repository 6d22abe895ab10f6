#pragma once

#include <cstddef>
#include <vector>

namespace jtx {

/// The bytes of a BLOB, a bytea or a file.
using Blob = std::vector<std::byte>;

}  // namespace jtx
