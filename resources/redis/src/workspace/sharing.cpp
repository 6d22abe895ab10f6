#include "workspace/sharing.hpp"

#include <algorithm>
#include <map>

#include "support/text.hpp"
#include "workspace/numbers.hpp"

namespace jtx::detail::redis {
namespace {

std::string hex_of(std::string_view bytes) {
    std::string text;
    for (const char byte : bytes) {
        append_hex(text, static_cast<unsigned char>(byte), 2);
    }
    return text;
}

/// The letter for a write that can share its key, or 0.
char letter_of(const Write& write) noexcept {
    const bool in_stream = write.type == Type::stream;
    switch (write.effect) {
        case Effect::push_front:
            return 'L';
        case Effect::push_back:
            return in_stream ? 'X' : 'R';
        case Effect::pop_front:
            return 'l';
        case Effect::pop_back:
            return 'r';
        case Effect::acknowledge:
            return 'A';
        case Effect::remove:
            return in_stream ? 'A' : '\0';
        case Effect::increment:
            return write.type == Type::string ? 'I' : write.type == Type::hash ? 'H' : '\0';
        default:
            return '\0';
    }
}

/// Adds how far the increments take each counter up and down. Returns false if that overflows.
bool add_counters(std::string& use, std::span<const Write* const> increments) {
    struct Reach {
        std::int64_t sum = 0;
        std::int64_t highest = 0;
        std::int64_t lowest = 0;
    };
    std::map<std::string_view, Reach> counters;
    for (const Write* write : increments) {
        Reach& reach = counters[write->type == Type::hash ? write->words[2] : std::string_view()];
        const auto sum = add(reach.sum, parse_integer(write->words.back()).value());
        if (!sum) {
            return false;
        }
        reach = {*sum, std::max(reach.highest, *sum), std::min(reach.lowest, *sum)};
    }
    for (const auto& [field, reach] : counters) {
        use.append(" ").append(hex_of(field)).append(":").append(std::to_string(reach.highest));
        use.append(":").append(std::to_string(reach.lowest));
    }
    return true;
}

}  // namespace

void KeyReads::add(const KeyReads& more) noexcept {
    front = std::max(front, more.front);
    back = std::max(back, more.back);
    other = other || more.other;
}

std::string shared_use(const KeyReads& reads, std::span<const Write* const> writes) {
    if (reads.other) {
        return {};
    }
    std::string use;
    if (reads.front > 0) {
        use += 'l';
    }
    if (reads.back > 0) {
        use += 'r';
    }
    for (const Write* write : writes) {
        const char letter = letter_of(*write);
        if (letter == '\0') {
            return {};
        }
        if (use.find(letter) == std::string::npos) {
            use += letter;
        }
    }
    if (use.size() == 1 && (use[0] == 'R' || use[0] == 'L' || use[0] == 'X')) {
        return use;
    }
    const auto only = [&](const char* letters) {
        return use.find_first_not_of(letters) == std::string::npos;
    };
    if (only("LRlr")) {
        // A pop outside a transaction has read nothing, but needs its element all the same.
        return only("LR")
                   ? use
                   : use + " " +
                         std::to_string(std::max<std::int64_t>({reads.front, reads.back, 1}));
    }
    if (only("XA")) {
        for (const Write* write : writes) {
            if (write->effect == Effect::acknowledge) {
                use += entry_prefix(write->words[2]) + write->words[3];
            }
        }
        return use;
    }
    return use.size() == 1 && add_counters(use, writes) ? use : std::string();
}

std::string entry_prefix(std::string_view group) {
    return " " + hex_of(group) + ":";
}

}  // namespace jtx::detail::redis
