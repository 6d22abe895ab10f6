#include <algorithm>

#include <jtx/sql.hpp>

#include "base/error_details.hpp"

namespace jtx::detail {

void throw_parameter_too_large() {
    throw UsageError("a parameter does not fit in a signed 64-bit integer");
}

void throw_bad_parameter() {
    const auto cause = std::current_exception();
    throw UsageError("a parameter cannot be stored: " + message_of(cause), cause);
}

std::string number_parameters(std::string_view sql, const std::vector<std::string_view>& parameters,
                              std::span<const std::string_view> names) {
    std::string numbered;
    std::vector<bool> used(names.size());
    std::size_t copied = 0;
    for (const auto parameter : parameters) {
        // A name may be given with its colon.
        const auto name = std::ranges::find_if(names, [&](std::string_view given) {
            return given == parameter.substr(1) || given == parameter;
        });
        if (name == names.end()) {
            throw UsageError("no named argument was given for the parameter " + quote(parameter));
        }
        const auto place = static_cast<std::size_t>(name - names.begin());
        const auto start = static_cast<std::size_t>(parameter.data() - sql.data());
        used[place] = true;
        numbered.append(sql.substr(copied, start - copied))
            .append(" $")
            .append(std::to_string(place + 1));
        copied = start + parameter.size();
    }
    for (std::size_t place = 0; place < names.size(); ++place) {
        if (!used[place]) {
            throw UsageError("the argument " + quote(names[place]) +
                             (std::ranges::count(names, names[place]) > 1
                                  ? " is given twice"
                                  : " names no parameter of the statement"));
        }
    }
    return numbered.append(sql.substr(copied));
}

}  // namespace jtx::detail
