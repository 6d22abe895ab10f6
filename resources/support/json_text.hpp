#pragma once

#include <cstddef>
#include <functional>
#include <sstream>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include <nlohmann/json.hpp>

#include <jtx/errors.hpp>

// The reader of JSON text that the file resource and the configuration share. It is all in this
// header, so that neither library needs the other.

namespace jtx::detail {

/// How many arrays and objects may be open inside each other. Copying, comparing and printing a
/// value recurse, so a deeper one could overflow the stack.
inline constexpr std::size_t max_json_depth = 256;

/// Is told of each key of an object, together with the keys that lead to it.
using OnJsonKey = std::function<void(const std::vector<std::string>& keys, bool is_repeated)>;

namespace json_text {

using namespace std::string_view_literals;

inline constexpr auto npos = std::string_view::npos;

/// Throws for a fault at the end of `before`.
[[noreturn]] inline void refuse(std::string_view name, std::string_view before,
                                std::string_view cause) {
    std::size_t line = 1;
    char previous = 0;
    for (const char c : before) {
        if (c == '\r' || (c == '\n' && previous != '\r')) {
            ++line;
        }
        previous = c;
    }
    throw ResourceError(quote(name) + " is not valid JSON: line " + std::to_string(line) + ": " +
                        std::string(cause));
}

struct Encoding {
    std::size_t width = 1;
    bool big_endian = false;
};

/// Without a mark, zero bytes tell the encoding, since JSON starts with an ASCII character.
inline Encoding detect(std::string_view bytes) {
    if (bytes.starts_with("\0\0"sv)) {
        return {4, true};
    }
    if (bytes.starts_with("\xFE\xFF") || bytes.starts_with('\0')) {
        return {2, true};
    }
    if (bytes.starts_with("\xFF\xFE") || (bytes.size() > 1 && bytes[1] == '\0')) {
        return {bytes.substr(2).starts_with("\0\0"sv) ? 4U : 2U, false};
    }
    return {};
}

inline void append_utf8(std::string& text, char32_t point) {
    if (point < 0x80) {
        text += static_cast<char>(point);
        return;
    }
    int tail = point < 0x800 ? 1 : (point < 0x10000 ? 2 : 3);
    text += static_cast<char>((0xFF80U >> tail) | (point >> (6 * tail)));
    while (tail-- > 0) {
        text += static_cast<char>(0x80U | ((point >> (6 * tail)) & 0x3FU));
    }
}

inline std::string to_utf8(std::string_view bytes, std::string_view name) {
    const Encoding encoding = detect(bytes);
    if (encoding.width == 1) {
        return std::string(bytes);
    }
    std::string text;
    const std::string broken = encoding.width == 2 ? "broken UTF-16" : "broken UTF-32";
    const auto next_unit = [&] {
        if (bytes.size() < encoding.width) {
            refuse(name, text, broken);
        }
        char32_t unit = 0;
        for (std::size_t i = 0; i < encoding.width; ++i) {
            const std::size_t at = encoding.big_endian ? i : encoding.width - 1 - i;
            unit = (unit << 8U) | static_cast<unsigned char>(bytes[at]);
        }
        bytes.remove_prefix(encoding.width);
        return unit;
    };
    while (!bytes.empty()) {
        char32_t point = next_unit();
        if (encoding.width == 2 && point >= 0xD800 && point < 0xDC00) {
            if (const char32_t low = next_unit(); low >= 0xDC00 && low < 0xE000) {
                point = 0x10000 + ((point - 0xD800) << 10U) + (low - 0xDC00);
            }
        }
        if ((point >= 0xD800 && point < 0xE000) || point > 0x10FFFF) {
            refuse(name, text, broken);
        }
        append_utf8(text, point);
    }
    return text;
}

/// The parser's message without its preamble, and without the text that it read.
inline std::string cause_of(const nlohmann::json::exception& error) {
    if (dynamic_cast<const nlohmann::json::out_of_range*>(&error) != nullptr) {
        return "a number is too large";
    }
    std::string_view message = error.what();
    if (const auto start = message.find(" - "); start != npos) {
        message.remove_prefix(start + 3);
    }
    if (message.starts_with("invalid string: ill-formed UTF-8")) {
        return "a string is not UTF-8; save the file as UTF-8 or UTF-16";
    }
    return std::string(message.substr(0, message.find("; last read")));
}

/// Empties a value from its leaves up. Its destructor would allocate to do that, and so end the
/// process when memory has run out.
inline void dismantle(nlohmann::json& value) noexcept {
    if (value.is_structured()) {
        for (auto& element : value) {
            dismantle(element);
        }
        value.clear();
    }
}

/// Builds a value from the parser's events, so that it can be dismantled after a failure.
class Builder final : public nlohmann::json::json_sax_t {
public:
    explicit Builder(OnJsonKey on_key) : on_key_(std::move(on_key)) {}
    ~Builder() override { dismantle(value); }

    bool null() override { return add(nullptr); }
    bool boolean(bool truth) override { return add(truth); }
    bool number_integer(number_integer_t number) override { return add(number); }
    bool number_unsigned(number_unsigned_t number) override { return add(number); }
    bool number_float(number_float_t number, const string_t& /*text*/) override {
        return add(number);
    }
    bool string(string_t& text) override { return add(text); }
    bool binary(binary_t& /*bytes*/) override { return false; }  // JSON text has none.

    bool start_array(std::size_t /*size*/) override { return open(nlohmann::json::array()); }
    bool start_object(std::size_t /*size*/) override {
        keys_.emplace_back();
        return open(nlohmann::json::object());
    }
    bool key(string_t& name) override {
        if (on_key_) {
            keys_.back() = name;
            on_key_(keys_, open_.back()->contains(name));
        }
        last_ = &(*open_.back())[name];
        dismantle(*last_);
        return true;
    }
    bool end_object() override {
        keys_.pop_back();
        return end_array();
    }
    bool end_array() override {
        open_.pop_back();
        return true;
    }

    bool parse_error(std::size_t /*position*/, const std::string& /*token*/,
                     const nlohmann::json::exception& error) override {
        fault = cause_of(error);
        return false;
    }

    nlohmann::json value;
    /// Why the parser stopped, if it did.
    std::string fault;

private:
    bool add(nlohmann::json element) {
        if (!open_.empty() && open_.back()->is_array()) {
            last_ = &open_.back()->emplace_back();
        }
        *last_ = std::move(element);
        return true;
    }

    bool open(nlohmann::json container) {
        if (open_.size() == max_json_depth) {
            fault = "nested deeper than " + std::to_string(max_json_depth) + " levels";
            return false;
        }
        add(std::move(container));
        open_.push_back(last_);
        return true;
    }

    OnJsonKey on_key_;
    std::vector<std::string> keys_;
    std::vector<nlohmann::json*> open_;
    nlohmann::json* last_ = &value;
};

}  // namespace json_text

/// Parses JSON as people save it: UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, with
/// any line ends, and with comments. Throws a ResourceError that gives `name`, the line and the
/// cause, and none of the text. What `on_key` throws passes unchanged, and so does std::bad_alloc.
inline nlohmann::json parse_json_text(std::string_view bytes, std::string_view name,
                                      OnJsonKey on_key = nullptr) {
    std::istringstream in(json_text::to_utf8(bytes, name));
    const std::string_view text = in.view();
    // The parser would take a zero byte for the end of the text.
    if (const auto zero = text.find('\0'); zero != std::string_view::npos) {
        json_text::refuse(name, text.substr(0, zero), "a zero byte");
    }
    json_text::Builder builder(std::move(on_key));
    // The parser skips a UTF-8 mark, which is also what the other marks have become.
    if (!nlohmann::json::sax_parse(in, &builder, nlohmann::json::input_format_t::json, true,
                                   true)) {
        const auto read =
            static_cast<std::size_t>(in.rdbuf()->pubseekoff(0, std::ios::cur, std::ios::in));
        json_text::refuse(name, text.substr(0, read > 0 ? read - 1 : 0), builder.fault);
    }
    return std::move(builder.value);
}

}  // namespace jtx::detail
