#pragma once

#include <string>

namespace jtx::detail::postgres {

/// Throws UsageError unless libpq can read `url`. The message repeats no part of it.
void check_url(const std::string& url);

}  // namespace jtx::detail::postgres
