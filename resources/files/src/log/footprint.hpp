#pragma once

#include <optional>
#include <set>
#include <string>
#include <string_view>

#include "log_format.hpp"

namespace jtx::detail::files {

/// The paths that some work depends on and changes, in the form of Site::stored. A folder's
/// listing counts as the folder's path with a slash added.
struct Footprint {
    /// Where the work and a batch get in each other's way.
    struct Overlap {
        /// The path that the batch holds.
        std::string held;
        /// The path that the work needs, which can also be a folder above it or a listing.
        std::string needed;
    };

    std::set<std::string, std::less<>> read;
    std::set<std::string, std::less<>> written;
    /// Whether the paths are spelling keys, as a disk that ignores case requires.
    bool any_spelling = false;

    void add_written(const std::string& path);
    /// The same paths, standing for all their spellings.
    [[nodiscard]] Footprint in_any_spelling() const;

    [[nodiscard]] bool writes(std::string_view path) const;
    [[nodiscard]] bool uses(std::string_view path) const;
    [[nodiscard]] std::optional<Overlap> overlap(const Record& batch) const;
};

}  // namespace jtx::detail::files
