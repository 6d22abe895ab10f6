#pragma once

#include <string>
#include <string_view>
#include <vector>

// Paths as text, with a slash between names.

namespace jtx::detail::files {

inline constexpr std::string_view state_name = ".jtx";

std::string join(std::string_view folder, std::string_view name);
/// "." for a single name.
std::string parent_of(std::string_view path);
std::string_view name_of(std::string_view path);
/// The parts between separators, empty ones included.
std::vector<std::string_view> split(std::string_view text, char separator);
/// Whether `path` is `folder` or lies under it.
bool is_within(std::string_view path, std::string_view folder);

}  // namespace jtx::detail::files
