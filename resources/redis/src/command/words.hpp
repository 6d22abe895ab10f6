#pragma once

#include <algorithm>
#include <cstddef>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace jtx::detail::redis {

/// A command: its name, then its arguments.
using Words = std::vector<std::string>;

/// Writes the MessagePack types that the scripts take. The server's own decoder reads them.
class Packer {
public:
    void reserve(std::size_t size) {
        if (size > buffer_.size()) {
            buffer_.resize(size);
        }
    }
    /// Starts an array of the next `size` items.
    void array(std::size_t size) { put_header(extend(header_size), '\xdd', size); }
    void nil() { *extend(1) = '\xc0'; }
    /// One string, made of two parts.
    void text(std::string_view start, std::string_view rest = {}) {
        const auto size = start.size() + rest.size();
        char* place = put_header(extend(header_size + size), '\xdb', size);
        rest.copy(place + start.copy(place, start.size()), rest.size());
    }
    void texts(std::span<const std::string> words) {
        array(words.size());
        for (const auto& word : words) {
            text(word);
        }
    }
    /// Adds what another Packer wrote.
    void packed(std::string_view bytes) { bytes.copy(extend(bytes.size()), bytes.size()); }

    [[nodiscard]] std::string_view bytes() const noexcept { return {buffer_.data(), size_}; }

    static constexpr std::size_t header_size = 5;

private:
    // Appending each small piece to a string would take several times as long.
    char* extend(std::size_t more) {
        constexpr std::size_t least_room = 96;
        if (more > buffer_.size() - size_) {
            buffer_.resize(std::max({least_room, size_ + more, 2 * size_}));
        }
        return buffer_.data() + std::exchange(size_, size_ + more);
    }
    static char* put_header(char* place, char type, std::size_t size) noexcept {
        *place++ = type;
        for (const int shift : {24, 16, 8, 0}) {
            *place++ = static_cast<char>(size >> shift);
        }
        return place;
    }

    std::string buffer_;
    std::size_t size_ = 0;
};

}  // namespace jtx::detail::redis
