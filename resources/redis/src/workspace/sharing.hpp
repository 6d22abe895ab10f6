#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>

#include "workspace/write.hpp"

// Prepared branches share a key if their writes to it commute, and cannot make each other fail.
// A branch describes its use of such a key in a text, which docs/formats.md explains, and the
// scripts compare these texts.

namespace jtx::detail::redis {

/// What a transaction has read of one key.
struct KeyReads {
    /// How many stored elements its pops have found at each end of a list.
    std::int64_t front = 0;
    std::int64_t back = 0;
    /// Whether it has read anything else, be it only that the list has no more elements.
    bool other = false;

    [[nodiscard]] bool any() const noexcept { return other || front > 0 || back > 0; }
    void add(const KeyReads& more) noexcept;
};

/// The use that these reads and writes make of a key. Empty if they need it for themselves.
std::string shared_use(const KeyReads& reads, std::span<const Write* const> writes = {});

/// How a use names a pending entry of a stream, apart from the entry's id at its end.
std::string entry_prefix(std::string_view group);

}  // namespace jtx::detail::redis
