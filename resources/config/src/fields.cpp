#include "fields.hpp"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <cstdint>

#include <jtx/errors.hpp>

#include "support/platform/process.hpp"
#include "support/text.hpp"
#include "support/utf8_path.hpp"

namespace jtx::detail::config {
namespace {

constexpr auto npos = std::string_view::npos;
/// A year. It keeps the sum of a clock and a duration from overflowing.
constexpr std::uint64_t max_milliseconds = 365ULL * 24 * 3600 * 1000;

bool is_word(std::string_view text) {
    return !text.empty() &&
           std::ranges::all_of(text, [](char c) { return is_letter_or_digit(c) || c == '_'; });
}

/// In lower case and without spaces.
std::string folded(std::string text) {
    std::erase(text, ' ');
    return lower_case(text);
}

template <class Words>
std::string listed(const Words& words) {
    std::string list;
    for (const auto& word : words) {
        list.append(list.empty() ? "" : ", ").append(word);
    }
    return list;
}

/// Some programs write 8 as 8.0.
std::optional<std::uint64_t> whole_number(const nlohmann::json& value) {
    const double real = value.is_number_float() ? value.get<double>() : -1;
    if (value.is_number_unsigned() || (real >= 0 && real < 0x1p53 && std::trunc(real) == real)) {
        return value.get<std::uint64_t>();
    }
    return std::nullopt;
}

std::optional<std::uint64_t> parse_milliseconds(std::string_view text) {
    std::uint32_t count = 0;
    const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), count);
    const auto unit = folded({end, text.data() + text.size()});
    const std::uint64_t scale = unit == "ms" ? 1 : unit == "s" ? 1000 : unit == "min" ? 60000 : 0;
    return error == std::errc{} && scale != 0 ? std::optional(count * scale) : std::nullopt;
}

}  // namespace

std::string place_of(const std::string& parent, std::string_view key) {
    return (parent.empty() ? "" : parent + ".") +
           (is_word(key) && key.size() < 100 ? std::string(key) : quote(key));
}

Fields::Fields(const nlohmann::json& object, std::string place, std::filesystem::path folder,
               std::vector<std::string>& warnings)
    : object_(object), place_(std::move(place)), folder_(std::move(folder)), warnings_(warnings) {}

void Fields::read(const std::string& key, bool& target) {
    if (const auto* value = take(key)) {
        if (!value->is_boolean()) {
            refuse_type(key, "true or false");
        }
        target = value->get<bool>();
    }
}

void Fields::read(const std::string& key, std::size_t& target) {
    if (const auto* value = take(key)) {
        const auto count = whole_number(*value);
        if (!count || !std::in_range<std::size_t>(*count)) {
            const std::string wanted = "a whole number, 0 or more";
            value->is_number() ? refuse(key, "must be " + wanted) : refuse_type(key, wanted);
        }
        target = static_cast<std::size_t>(*count);
    }
}

void Fields::read(const std::string& key, std::chrono::milliseconds& target) {
    if (const auto* value = take(key)) {
        const auto count = value->is_string()
                               ? parse_milliseconds(expand(key, value->get<std::string>()))
                               : whole_number(*value);
        if (!count || *count > max_milliseconds) {
            refuse(key, R"(must be whole milliseconds, or such as "250ms", "5s" or "2min", )"
                        "up to a year");
        }
        target = std::chrono::milliseconds(*count);
    }
}

void Fields::read(const std::string& key, std::string& target) {
    if (const auto* value = take(key)) {
        if (!value->is_string()) {
            refuse_type(key, "a string");
        }
        target = expand(key, value->get<std::string>());
        if (target.find('\0') != npos) {
            refuse(key, "holds a NUL character");
        }
    }
}

void Fields::read(const std::string& key, std::filesystem::path& target) {
    std::string text;
    read(key, text);
    if (has(key)) {
        if (text.empty()) {
            refuse(key, "is empty");
        }
        const auto path = path_from_utf8(text);
        const bool names_a_home = text == "~" || (text.starts_with('~') && path.has_parent_path());
        target = names_a_home ? expand_home(key, path) : folder_ / path;
    }
}

std::filesystem::path Fields::expand_home(const std::string& key,
                                          const std::filesystem::path& path) {
    // jtx 0.1.0 took the tilde for the name of a folder, and may have stored data there.
    std::error_code unreadable;
    if (std::filesystem::exists(folder_ / path, unreadable) || unreadable) {
        warnings_.push_back(place_of(place_, key) +
                            " stays in the folder beside this file whose name starts with ~, "
                            "since it exists there; write ./ before it to say so, or move it to "
                            "the home folder while no program runs");
        return folder_ / path;
    }
    if (*path.begin() != "~") {
        refuse(key,
               "starts with ~ and a name, which is not looked up; write the whole path, "
               "or ./ before a folder of that name");
    }
    const std::string variable = home_variable();
    const auto home = environment_variable(variable).value_or("");
    if (!path_from_utf8(home).is_absolute()) {
        refuse(key, "starts with ~, but ${" + variable + "} is not set to an absolute path");
    }
    return path_from_utf8(home + to_utf8(path).substr(1));
}

std::optional<Fields> Fields::object(const std::string& key) {
    const auto* value = take(key);
    if (value == nullptr) {
        return std::nullopt;
    }
    if (!value->is_object()) {
        refuse_type(key, "an object");
    }
    return Fields(*value, place_of(place_, key), folder_, warnings_);
}

void Fields::finish(const std::string& required) const {
    for (const auto& entry : object_.items()) {
        if (std::ranges::find(known_, entry.key()) == known_.end()) {
            refuse(entry.key(), "is an unknown key; the keys here are " + listed(known_));
        }
    }
    if (!required.empty() && !has(required)) {
        refuse(required, "is missing");
    }
}

void Fields::refuse(const std::string& key, const std::string& problem) const {
    throw UsageError(place_of(place_, key) + " " + problem);
}

const nlohmann::json* Fields::take(const std::string& key) {
    if (std::ranges::find(known_, key) == known_.end()) {
        known_.push_back(key);
    }
    return has(key) ? &object_.at(key) : nullptr;
}

std::optional<std::size_t> Fields::choose(const std::string& key,
                                          std::span<const std::string_view> words) {
    std::string text;
    read(key, text);
    if (!has(key)) {
        return std::nullopt;
    }
    const auto found = std::ranges::find(words, folded(text));
    if (found == words.end()) {
        // A plain word that stands in the file itself is no secret.
        const auto written = object_.at(key).get<std::string>();
        refuse(key, "must be one of " + listed(words) +
                        (is_word(written) ? ", not " + quote(written) : ""));
    }
    return static_cast<std::size_t>(found - words.begin());
}

std::string Fields::expand(const std::string& key, std::string_view text) const {
    std::string result;
    while (!text.empty()) {
        if (text.starts_with("$${")) {
            result += "${";
            text.remove_prefix(3);
        } else if (text.starts_with("${")) {
            const auto end = text.find('}');
            const std::string name(text.substr(2, end - 2));
            if (end == npos || !is_word(name)) {
                refuse(key, "has a ${ that starts no ${NAME}; write $${ for the plain characters");
            }
            const auto value = environment_variable(name);
            if (!value) {
                refuse(key, "needs the environment variable " + name + ", which is not set");
            }
            result += *value;
            text.remove_prefix(end + 1);
        } else {
            result += text.front();
            text.remove_prefix(1);
        }
    }
    return result;
}

void Fields::refuse_type(const std::string& key, const std::string& wanted) const {
    const auto& value = object_.at(key);
    const char* article = value.is_structured() ? "an " : (value.is_null() ? "" : "a ");
    refuse(key, "must be " + wanted + ", not " + article + value.type_name());
}

}  // namespace jtx::detail::config
