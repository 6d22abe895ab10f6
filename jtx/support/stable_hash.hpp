#pragma once

#include <cstdint>
#include <string_view>

namespace jtx::detail {

/// The 64-bit FNV-1a hash. Unlike `std::hash` it is the same in every program, so it may be stored.
inline std::uint64_t stable_hash(std::string_view bytes) noexcept {
    std::uint64_t hash = 0xcbf29ce484222325;
    for (const char byte : bytes) {
        hash = (hash ^ static_cast<unsigned char>(byte)) * 0x100000001b3;
    }
    return hash;
}

}  // namespace jtx::detail
