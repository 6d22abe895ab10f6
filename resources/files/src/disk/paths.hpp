#pragma once

#include <cstddef>
#include <string>
#include <string_view>
#include <vector>

#include "disk/disk.hpp"

namespace jtx::detail::files {

inline constexpr std::string_view state_name = ".jtx";
inline constexpr std::size_t longest_name = 255;
inline constexpr std::size_t longest_path = 4095;

std::string join(std::string_view folder, std::string_view name);
/// "." for a single name.
std::string parent_of(std::string_view path);
/// The parts between separators, empty ones included.
std::vector<std::string_view> split(std::string_view text, char separator);
/// Whether `path` is `folder` or lies under it.
bool is_within(std::string_view path, std::string_view folder);

/// Where one root and jtx's state in it lie. All paths are absolute and free of links.
struct Site {
    Site(Disk& on, std::string root_path, bool links_out);

    /// The form that the log keeps, which survives a move of the root: relative within the root,
    /// and absolute outside it.
    [[nodiscard]] std::string stored(std::string_view path) const;
    [[nodiscard]] std::string absolute(std::string_view stored_path) const;
    /// A place in the staging folder.
    [[nodiscard]] std::string slot(std::string_view batch, std::uint64_t number) const;
    /// For a folder or file of jtx's state: open to those who may write to the root, and with
    /// `readable` also to those who may read it.
    [[nodiscard]] Attributes state_attributes(Kind kind, bool readable) const;

    Disk& disk;
    bool allow_links_out;
    std::string root;
    std::string state;
    std::string stage;
    std::string log;
    std::string lock;
};

}  // namespace jtx::detail::files
