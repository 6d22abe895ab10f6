#include "names.hpp"

#include <algorithm>
#include <array>
#include <utility>

#include "paths.hpp"
#include "support/text.hpp"

namespace jtx::detail::files {
namespace {

bool is_ascii(char c) {
    return static_cast<unsigned char>(c) < 0x80;
}

std::string in_other_case(std::string_view name) {
    std::string other(name);
    for (char& c : other) {
        c = lower_case(c) >= 'a' && lower_case(c) <= 'z' ? static_cast<char>(c ^ ('a' - 'A')) : c;
    }
    return other;
}

bool is_device(std::string_view name) {
    std::string stem = lower_case(name.substr(0, name.find('.')));
    stem.erase(stem.find_last_not_of(' ') + 1);
    if (stem.starts_with("com") || stem.starts_with("lpt")) {
        // Raised digits count too.
        const std::string number = stem.substr(3);
        return (number.size() == 1 && number >= "1" && number <= "9") || number == "\xC2\xB9" ||
               number == "\xC2\xB2" || number == "\xC2\xB3";
    }
    constexpr std::array<std::string_view, 6> devices{"con", "conin$", "conout$",
                                                      "prn", "aux",    "nul"};
    return std::ranges::count(devices, stem) != 0;
}

/// Takes the first character off `text`, which starts outside ASCII. Bytes that are not UTF-8 give
/// any number.
char32_t take_character(std::string_view& text) {
    const auto byte = [&](std::size_t at) {
        return char32_t{static_cast<unsigned char>(text[at])};
    };
    char32_t character = byte(0) & (byte(0) < 0xE0 ? 0x1FU : 0x0FU);
    std::size_t length = 1;
    for (; length < text.size() && (byte(length) & 0xC0U) == 0x80; ++length) {
        character = character << 6U | (byte(length) & 0x3FU);
    }
    text.remove_prefix(length);
    return character;
}

struct Twin {
    char32_t first;
    char32_t last;
    std::string_view ascii;
};

/// The characters that some disk takes for ASCII text, such as the sharp s, the Kelvin sign and
/// ligatures, and the invisible ones that some disk ignores.
constexpr std::array<Twin, 17> twins{{{0xDF, 0xDF, "ss"},
                                      {0x131, 0x131, "i"},
                                      {0x17F, 0x17F, "s"},
                                      {0x37E, 0x37E, ";"},
                                      {0x1E9E, 0x1E9E, "ss"},
                                      {0x1FEF, 0x1FEF, "`"},
                                      {0x200C, 0x200F, ""},
                                      {0x202A, 0x202E, ""},
                                      {0x206A, 0x206F, ""},
                                      {0x212A, 0x212A, "k"},
                                      {0xFB00, 0xFB00, "ff"},
                                      {0xFB01, 0xFB01, "fi"},
                                      {0xFB02, 0xFB02, "fl"},
                                      {0xFB03, 0xFB03, "ffi"},
                                      {0xFB04, 0xFB04, "ffl"},
                                      {0xFB05, 0xFB06, "st"},
                                      {0xFEFF, 0xFEFF, ""}}};

}  // namespace

bool is_windows_name(std::string_view name) {
    const auto is_control = [](char c) { return static_cast<unsigned char>(c) < ' '; };
    return name.find_first_of("\"*:<>?\\|") == name.npos &&
           std::ranges::none_of(name, is_control) && !name.ends_with('.') && !name.ends_with(' ') &&
           !is_device(name);
}

bool is_portable_name(std::string_view name) {
    constexpr std::size_t longest_everywhere = 143;
    return name.size() <= longest_everywhere && std::ranges::all_of(name, is_ascii) &&
           is_windows_name(name);
}

// The key has ASCII in lower case, and one question mark for each run of other characters.
std::string spelling_key(std::string_view path) {
    std::string key;
    while (!path.empty()) {
        if (is_ascii(path.front())) {
            key += lower_case(path.front());
            path.remove_prefix(1);
            continue;
        }
        const char32_t character = take_character(path);
        const auto twin = std::ranges::find_if(twins, [&](const Twin& one) {
            return character >= one.first && character <= one.last;
        });
        if (twin != twins.end()) {
            key += twin->ascii;
            continue;
        }
        // An accent counts together with the letter before it.
        if (character >= 0x300 && character <= 0x36F && !key.empty() && !key.ends_with('/')) {
            key.pop_back();
        }
        key += key.ends_with('?') ? "" : "?";
    }
    return key;
}

std::string listed_name(Disk& disk, const std::string& path, std::uint64_t inode,
                        bool plain_names) {
    if (auto listed = disk.listed_name(path)) {
        return std::move(*listed);
    }
    const std::string folder = parent_of(path);
    std::string name(name_of(path));
    // A single folder can ignore case on a disk whose names are otherwise plain.
    const std::string other = in_other_case(name);
    if ((plain_names || std::ranges::all_of(name, is_ascii)) &&
        (other == name || disk.inode(join(folder, other)) != inode)) {
        return name;
    }
    auto names = disk.list(folder);
    if (std::ranges::find(names, name) != names.end()) {
        return name;
    }
    // A file can have several hard links in one folder, so those that look alike come first.
    std::ranges::partition(names, [key = spelling_key(name)](const std::string& listed) {
        return spelling_key(listed) == key;
    });
    const auto found = std::ranges::find_if(names, [&](const std::string& listed) {
        return disk.inode(join(folder, listed)) == inode;
    });
    return found != names.end() ? *found : name;
}

void Spellings::add(const std::string& name) {
    if (Lookalikes& alike = by_key_[spelling_key(name)]; alike.names.insert(name).second) {
        alike.untried.push_back(name);
    }
}

std::vector<std::string> Spellings::of(const std::string& name, const Trial& trial) {
    const auto found = by_key_.find(spelling_key(name));
    if (found == by_key_.end() || found->second.names.size() == found->second.names.count(name)) {
        return {};
    }
    auto& [names, untried, tried] = found->second;
    for (; !untried.empty(); untried.pop_back()) {
        tried[trial(untried.back())].push_back(untried.back());
    }
    auto same = tried[trial(name)];
    std::erase(same, name);
    return same;
}

}  // namespace jtx::detail::files
