#include "connection/url.hpp"

#include <memory>
#include <string_view>

#include <libpq-fe.h>

#include <jtx/errors.hpp>

namespace jtx::detail::postgres {
namespace {

// An unescaped / or @ in a password spills the rest of it into another field, which libpq would
// then repeat in its messages.
bool holds_part_of_a_password(std::string_view keyword, std::string_view value, bool in_url) {
    if (keyword == "port") {
        return value.find_first_not_of("0123456789,") != std::string_view::npos;
    }
    return in_url && (keyword == "host" || keyword == "dbname") && !value.starts_with('/') &&
           value.find('@', 1) != std::string_view::npos;
}

using UrlFields = std::unique_ptr<PQconninfoOption, decltype(&PQconninfoFree)>;

UrlFields parse_url(const std::string& url) {
    return {PQconninfoParse(url.c_str(), nullptr), &PQconninfoFree};
}

const char* find_field(const UrlFields& fields, std::string_view keyword) {
    for (const auto* field = fields.get(); fields && field->keyword != nullptr; ++field) {
        if (field->keyword == keyword) {
            return field->val;
        }
    }
    return nullptr;
}

}  // namespace

void check_url(const std::string& url) {
    if (url.find_first_not_of(" \t\r\n") == std::string::npos) {
        throw UsageError("the url is empty; give one such as postgresql://user@host/database");
    }
    const auto fields = parse_url(url);
    if (!fields || url.find('\0') != std::string::npos) {
        throw UsageError(
            "the url is neither a postgresql:// URL nor key=value pairs that libpq knows");
    }
    const bool in_url = url.starts_with("postgres");
    for (const auto* field = fields.get(); field->keyword != nullptr; ++field) {
        if (field->val != nullptr && holds_part_of_a_password(field->keyword, field->val, in_url)) {
            throw UsageError(std::string("the url's ") + field->keyword +
                             " is not valid; in a password, write / as %2F and @ as %40");
        }
    }
}

std::string url_setting(const std::string& url, std::string_view keyword) {
    auto fields = parse_url(url);
    // A service file overrides the environment, and only libpq reads it.
    if (find_field(fields, keyword) == nullptr && find_field(fields, "service") == nullptr) {
        fields.reset(PQconndefaults());
    }
    const char* value = find_field(fields, keyword);
    return value != nullptr ? value : "";
}

bool names_another_encoding(const std::string& url) {
    const auto fields = parse_url(url);
    const char* encoding = find_field(fields, "client_encoding");
    return encoding != nullptr && pg_char_to_encoding(encoding) != pg_char_to_encoding("UTF8");
}

}  // namespace jtx::detail::postgres
