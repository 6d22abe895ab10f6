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

}  // namespace

void check_url(const std::string& url) {
    if (url.find_first_not_of(" \t\r\n") == std::string::npos) {
        throw UsageError("the url is empty; give one such as postgresql://user@host/database");
    }
    const std::unique_ptr<PQconninfoOption, decltype(&PQconninfoFree)> fields(
        PQconninfoParse(url.c_str(), nullptr), &PQconninfoFree);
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

}  // namespace jtx::detail::postgres
