#pragma once

#include <string>
#include <string_view>

namespace jtx::detail::postgres {

/// Throws UsageError unless libpq can read `url`. The message repeats no part of it.
void check_url(const std::string& url);
/// What `url` gives for one of libpq's keywords, or else libpq's environment. It may be empty.
std::string url_setting(const std::string& url, std::string_view keyword);
/// Whether `url` asks for a client_encoding other than UTF-8.
bool names_another_encoding(const std::string& url);

}  // namespace jtx::detail::postgres
