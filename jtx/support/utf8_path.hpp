#pragma once

#include <filesystem>
#include <string>
#include <string_view>

// Text is UTF-8 throughout jtx. On Windows a path's own conversions use another encoding. Elsewhere
// these two keep the bytes as they are, whether or not they are UTF-8.

namespace jtx::detail {

inline std::string to_utf8(const std::filesystem::path& path) {
    const auto text = path.u8string();
    return {text.begin(), text.end()};
}

inline std::filesystem::path path_from_utf8(std::string_view text) {
    return std::u8string(text.begin(), text.end());
}

}  // namespace jtx::detail
