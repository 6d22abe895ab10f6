#pragma once

#include <optional>
#include <string_view>

namespace jtx::detail {

/// Reads all of `text` as std::from_chars does, which Apple's library cannot do for a double.
/// Returns nothing if it is no number, or is out of range.
std::optional<double> parse_real(std::string_view text);

}  // namespace jtx::detail
