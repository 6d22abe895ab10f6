#pragma once

#include <string>
#include <string_view>

namespace jtx::detail {

/// Spells the name of a schema or table for SQL, which cannot take it as a parameter.
inline std::string quoted_name(std::string_view name) {
    std::string text = "\"";
    for (const char letter : name) {
        text.append(letter == '"' ? 2 : 1, letter);
    }
    return text + '"';
}

}  // namespace jtx::detail
