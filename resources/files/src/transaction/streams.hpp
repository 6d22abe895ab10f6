#pragma once

#include <cstdint>
#include <functional>
#include <iosfwd>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "staging.hpp"

namespace jtx::detail::files {

/// A file's bytes as a transaction sees them: stretches of open files, one after another.
class Content {
public:
    explicit Content(const Staging& staging) : staging_(&staging) {}

    /// Adds all of a file that has that `status`. `path` names it in messages.
    void add_whole(std::shared_ptr<File> file, const Status& status, const std::string& path);
    void add(std::shared_ptr<File> file, Extent extent);
    [[nodiscard]] std::uint64_t size() const { return size_; }
    /// Fills `buffer` unless the content ends first, and returns the count.
    std::size_t read(std::uint64_t offset, std::span<char> buffer) const;

    [[nodiscard]] std::string read_all() const;
    [[nodiscard]] std::uint64_t hash() const;
    /// Returns the size.
    std::uint64_t copy_to(File& target) const;
    /// Throws a failure to read even if the stream or `consume` swallows it.
    void stream_to(const std::function<void(std::istream&)>& consume) const;

private:
    struct Piece {
        std::uint64_t start;
        /// Null if the piece is in `bytes`.
        std::shared_ptr<File> file;
        Extent extent;
        std::string path{};
        std::string bytes{};
    };

    void for_each_chunk(std::uint64_t start,
                        const std::function<void(std::uint64_t, std::string_view)>& visit) const;

    const Staging* staging_;
    std::vector<Piece> pieces_;
    std::uint64_t size_ = 0;
};

/// Fills `target` through a stream, and returns its size. Throws a failure to write even if the
/// stream or `produce` swallows it.
std::uint64_t stream_into(File& target, const Staging& staging,
                          const std::function<void(std::ostream&)>& produce);

/// Folds `value` into a hash that is only ever compared within this process.
constexpr std::uint64_t mix(std::uint64_t hash, std::uint64_t value) {
    const std::uint64_t product = (hash ^ value) * 0x9E3779B97F4A7C15U + 1;
    return product ^ (product >> 32U);
}

}  // namespace jtx::detail::files
