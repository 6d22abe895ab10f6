#pragma once

#include <string_view>

namespace jtx {

/// The version of the library that the program runs with, such as "0.2.0".
std::string_view version() noexcept;

}  // namespace jtx
