#pragma once

#include <atomic>
#include <cstdint>
#include <string>
#include <string_view>

#include "disk.hpp"
#include "paths.hpp"
#include "permissions.hpp"

namespace jtx::detail::files {

/// Where one root and jtx's state in it lie. All paths are absolute and free of links.
struct Site {
    Site(Disk& on, std::string root_path, bool links_out);

    /// The form that the log keeps, which survives a move of the root: relative within the root,
    /// and absolute outside it.
    [[nodiscard]] std::string stored(std::string_view path) const;
    [[nodiscard]] std::string absolute(std::string_view stored_path) const;
    /// Whether a path leads to the state folder, however it is spelled.
    [[nodiscard]] bool is_state(const std::string& path) const;
    /// A place in the staging folder.
    [[nodiscard]] std::string slot(std::string_view batch, std::uint64_t number) const;
    /// Makes a file or folder of jtx's state as open as the root is now.
    void share(const std::string& path, Kind kind, OpenTo open_to) const;

    /// Whether two names that differ in any byte are sure to be two entries.
    [[nodiscard]] bool has_plain_names() const { return plain_names_; }
    /// Checks that claim of the disk's traits, which is possible once the state exists.
    void check_plain_names() const;
    /// False if the system would take a name in this path, of the stored form, for something else.
    [[nodiscard]] bool can_name(std::string_view stored_path) const;

    Disk& disk;
    bool allow_links_out;
    std::string root;
    std::string state;
    std::string stage;
    std::string kept;
    std::string log;
    std::string lock;
    DiskTraits traits;

private:
    mutable std::atomic<bool> plain_names_;
};

}  // namespace jtx::detail::files
