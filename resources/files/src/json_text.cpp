#include "json_text.hpp"

#include <algorithm>
#include <cstddef>
#include <sstream>
#include <string>

#include <jtx/errors.hpp>

namespace jtx::detail {
namespace {

using namespace std::string_view_literals;

constexpr auto npos = std::string_view::npos;

/// Throws for a fault at the end of `before`.
[[noreturn]] void refuse(std::string_view name, std::string_view before, std::string_view cause) {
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
Encoding detect(std::string_view bytes) {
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

void append_utf8(std::string& text, char32_t point) {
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

std::string to_utf8(std::string_view bytes, std::string_view name) {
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

/// Copying, comparing and printing a value recurse, so a deep one would overflow the stack.
void check_depth(std::string_view text, std::string_view name) {
    int depth = 0;
    for (std::size_t at = 0; at < text.size(); ++at) {
        const char c = text[at];
        if (c == '"') {
            for (++at; at < text.size() && text[at] != '"'; ++at) {
                at += text[at] == '\\' ? 1U : 0U;
            }
        } else if (c == '/' && text.substr(at).starts_with("//")) {
            at = std::min(text.find_first_of("\r\n", at), text.size());
        } else if (c == '/' && text.substr(at).starts_with("/*")) {
            at = std::min(text.find("*/", at + 2), text.size()) + 1;
        } else if (c == ']' || c == '}') {
            --depth;
        } else if ((c == '[' || c == '{') && ++depth > max_json_depth) {
            refuse(name, text.substr(0, at),
                   "nested deeper than " + std::to_string(max_json_depth) + " levels");
        }
    }
}

/// The parser's message without its preamble, and without the text that it read.
std::string cause_of(const nlohmann::json::parse_error& error) {
    std::string_view message = error.what();
    if (const auto start = message.find(" - "); start != npos) {
        message.remove_prefix(start + 3);
    }
    if (message.starts_with("invalid string: ill-formed UTF-8")) {
        return "a string is not UTF-8; save the file as UTF-8 or UTF-16";
    }
    return std::string(message.substr(0, message.find("; last read")));
}

}  // namespace

nlohmann::json parse_json_text(std::string_view bytes, std::string_view name,
                               const nlohmann::json::parser_callback_t& callback) {
    std::istringstream in(to_utf8(bytes, name));
    const std::string_view text = in.view();
    // The parser would take a zero byte for the end of the text.
    if (const auto zero = text.find('\0'); zero != npos) {
        refuse(name, text.substr(0, zero), "a zero byte");
    }
    check_depth(text, name);
    const auto before_last_read = [&] {
        const auto read =
            static_cast<std::size_t>(in.rdbuf()->pubseekoff(0, std::ios::cur, std::ios::in));
        return text.substr(0, read > 0 ? read - 1 : 0);
    };
    try {
        // The parser skips a UTF-8 mark, which is also what the other marks have become.
        return nlohmann::json::parse(in, callback, true, true);
    } catch (const nlohmann::json::parse_error& error) {
        refuse(name, before_last_read(), cause_of(error));
    } catch (const nlohmann::json::out_of_range&) {
        refuse(name, before_last_read(), "a number is too large");
    }
}

}  // namespace jtx::detail
