#pragma once

#include <array>
#include <cstddef>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace jtx::detail::redis {

/// A command: its name, then its arguments.
using Words = std::vector<std::string>;

/// Changes ASCII letters only, whatever the locale.
inline std::string lower_case(std::string_view text) {
    std::string lower(text);
    for (char& c : lower) {
        c = c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
    }
    return lower;
}

/// Writes the two MessagePack types that the scripts take. The server's own decoder reads them.
class Packer {
public:
    void reserve(std::size_t size) { bytes_.reserve(size); }
    /// Starts an array of the next `size` items.
    void array(std::size_t size) { header('\xdd', size); }
    /// One string, made of two parts.
    void text(std::string_view start, std::string_view rest = {}) {
        header('\xdb', start.size() + rest.size());
        bytes_.append(start).append(rest);
    }
    void texts(std::span<const std::string> words) {
        array(words.size());
        for (const auto& word : words) {
            text(word);
        }
    }
    /// Adds what another Packer wrote.
    void packed(std::string_view bytes) { bytes_.append(bytes); }

    [[nodiscard]] const std::string& bytes() const noexcept { return bytes_; }

private:
    void header(char type, std::size_t size) {
        const std::array bytes{type, static_cast<char>(size >> 24), static_cast<char>(size >> 16),
                               static_cast<char>(size >> 8), static_cast<char>(size)};
        bytes_.append(bytes.data(), bytes.size());
    }

    std::string bytes_;
};

}  // namespace jtx::detail::redis
