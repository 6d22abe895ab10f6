#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <filesystem>
#include <functional>
#include <istream>
#include <memory>
#include <optional>
#include <ostream>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include <nlohmann/json.hpp>

#include <jtx/blob.hpp>
#include <jtx/resource.hpp>

namespace jtx {

namespace detail::files {
class Disk;
class FileBranch;
class Root;
}  // namespace detail::files

/// The files and folders under one root folder. jtx keeps its own state in `.jtx` under it.
class Files : public Resource {
public:
    struct Options {
        /// Created at the first write if it is missing.
        std::filesystem::path root{};
        /// How long to wait for another transaction's commit.
        std::chrono::milliseconds lock_timeout = std::chrono::seconds(5);
        /// Follows symbolic links that lead out of the root, instead of refusing them.
        bool allow_links_out = false;
    };

    /// Paths are relative to the root; one that leaves it or names `.jtx` is a UsageError. What the
    /// file system would refuse is a ResourceError with its errno. Each operation sees the earlier
    /// ones, creates the folders that its target needs, and changes nothing if it throws.
    class Access {
    public:
        using Path = std::filesystem::path;

        explicit Access(BranchRef<detail::files::FileBranch> branch) : branch_(std::move(branch)) {}

        /// The file's bytes, or nothing if it is missing.
        std::optional<std::string> read(const Path& path) const;
        /// Calls `consume` with a stream of the file's bytes, or returns false if it is missing.
        bool read(const Path& path, const std::function<void(std::istream&)>& consume) const;
        /// Takes any Unicode encoding, and comments. Otherwise names the file, line and cause.
        std::optional<nlohmann::json> read_json(const Path& path) const;

        bool exists(const Path& path) const;
        bool is_directory(const Path& path) const;
        /// The file's size in bytes, or nothing if it is missing.
        std::optional<std::uint64_t> size(const Path& path) const;
        /// The names in a folder, sorted by their bytes. None if the folder is missing.
        std::vector<Path> list(const Path& folder = {}) const;
        /// All files, links and folders under a folder, as paths from there. Each folder comes just
        /// before what is in it. Links within the tree are not followed.
        std::vector<Path> list_recursive(const Path& folder = {}) const;
        /// When a file or folder was last written, or nothing if it is missing. A file that this
        /// transaction has written keeps that time through the commit, unless it is appended to.
        std::optional<std::chrono::system_clock::time_point> last_write_time(
            const Path& path) const;

        /// Creates or replaces a file. A replaced file keeps its mode, its owner where that is
        /// allowed, and the symbolic links to it; its other hard links keep the old bytes.
        void write(const Path& path, std::string_view bytes) const;
        /// The same, with a Blob or other bytes.
        void write(const Path& path, std::span<const std::byte> bytes) const;
        void write(const Path& path, std::span<const unsigned char> bytes) const;
        /// The same, with the bytes that `produce` writes to the stream.
        void write(const Path& path, const std::function<void(std::ostream&)>& produce) const;
        /// The same, with `value` as indented UTF-8.
        void write_json(const Path& path, const nlohmann::json& value) const;
        /// Adds to whatever the file holds at the commit, so appends never conflict.
        void append(const Path& path, std::string_view bytes) const;

        void create_directories(const Path& folder) const;
        /// Copies a file, or merges a folder's tree into `to`. Links within a tree stay links.
        void copy(const Path& from, const Path& to) const;
        /// The same from any `source` on this machine, which is read at once.
        void copy_in(const Path& source, const Path& to) const;
        /// Moves a file, link or tree. A file replaces a file, and a folder an empty folder.
        void rename(const Path& from, const Path& to) const;
        /// Removes a file, link or empty folder. Returns false if there is none.
        bool remove(const Path& path) const;
        /// Removes a file, link or tree, and returns how many entries that were.
        std::uint64_t remove_all(const Path& path) const;

    private:
        BranchRef<detail::files::FileBranch> branch_;
    };

    explicit Files(Options options);
    ~Files() override;

    // The resource contract. Only the manager calls these.
    std::unique_ptr<Branch> begin(Context& context) override;
    [[nodiscard]] Traits traits() const override;
    void close() override;
    void repair(Deadline deadline) override;
    Identity identify(Deadline deadline) override;
    Listing list_prepared(Deadline deadline) override;
    std::optional<BranchEnd> finish(TransactionId transaction, Verdict verdict,
                                    Deadline deadline) override;
    void flush(Deadline deadline) override;
    std::optional<Identity> stored_identity(Deadline deadline) override;
    std::vector<Decision> list_decisions(Deadline deadline) override;
    std::optional<Decision> ask(TransactionId transaction, Identity decider,
                                Deadline deadline) override;
    void forget(std::span<const TransactionId> transactions, Deadline deadline) override;
    std::vector<Identity> former_identities(Deadline deadline) override;
    Identity renew_identity(Deadline deadline) override;

protected:
    /// For jtx's own tests, which put another disk behind the resource.
    Files(Options options, detail::files::Disk& disk);

private:
    detail::files::Root& root();
    std::unique_ptr<detail::files::Root> release_root() noexcept;

    Options options_;
    detail::files::Disk* disk_;
    std::atomic<detail::files::Root*> root_ = nullptr;
};

}  // namespace jtx
