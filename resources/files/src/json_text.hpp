#pragma once

#include <string_view>

#include <nlohmann/json.hpp>

namespace jtx::detail {

/// How many arrays and objects may be open inside each other.
inline constexpr int max_json_depth = 256;

/// Parses JSON as people save it: UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, with
/// any line ends, and with comments. Throws a ResourceError that gives `name`, the line and the
/// cause, and none of the text. What `callback` throws passes unchanged.
nlohmann::json parse_json_text(std::string_view bytes, std::string_view name,
                               const nlohmann::json::parser_callback_t& callback = nullptr);

}  // namespace jtx::detail
