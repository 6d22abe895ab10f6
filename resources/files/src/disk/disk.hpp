#pragma once

#include <cstddef>
#include <cstdint>
#include <exception>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

// Every call that the file resource makes to the operating system. Paths are absolute, a final
// symbolic link is never followed, and a failure is a ResourceError with its errno.
//
// What is assumed of a power loss: a file keeps what was synced, a folder keeps the entries that
// were synced, a rename happens wholly or not at all, and changes to one name keep their order.

namespace jtx::detail::files {

enum class Kind { missing, file, folder, link, special };

struct Status {
    Kind kind = Kind::missing;
    std::uint32_t mode = 0;
    std::uint32_t owner = 0;
    std::uint32_t group = 0;
    std::uint64_t size = 0;
    std::uint64_t inode = 0;
    std::uint64_t device = 0;
    std::uint64_t mount = 0;
    /// Times in nanoseconds since 1970; `born` is 0 where the file system does not keep it.
    std::uint64_t modified = 0;
    std::uint64_t changed = 0;
    std::uint64_t born = 0;
    /// Immutable or append-only.
    bool pinned = false;
};

/// What to set on a file or folder. The rest stays as it was created.
struct Attributes {
    std::optional<std::uint32_t> mode{};
    std::optional<std::uint32_t> owner{};
    std::optional<std::uint32_t> group{};
    /// The file whose extended attributes to copy, if any.
    std::string model{};

    friend bool operator==(const Attributes&, const Attributes&) = default;
};

class File {
public:
    virtual ~File() = default;

    [[nodiscard]] virtual Status status() = 0;
    /// Fills `buffer` unless the file ends first, and returns the count.
    virtual std::size_t read(std::uint64_t offset, std::span<char> buffer) = 0;
    virtual void write(std::uint64_t offset, std::string_view bytes) = 0;
    /// A hint that `sync` will follow.
    virtual void start_sync() noexcept = 0;
    /// Makes bytes and attributes durable. After a failure the bytes must be written anew.
    virtual void sync() = 0;
    /// The same for the bytes alone.
    virtual void sync_data() = 0;
};

/// Exclusive locks on the bytes of a file. They belong to this object and end with its process:
/// the child of a fork() neither keeps them alive nor releases them.
class LockFile {
public:
    virtual ~LockFile() = default;

    virtual bool try_lock(std::uint64_t first, std::uint64_t count) = 0;
    virtual void unlock(std::uint64_t first, std::uint64_t count) noexcept = 0;
    [[nodiscard]] virtual bool locked_by_another(std::uint64_t byte) = 0;
    [[nodiscard]] virtual std::uint64_t inode() const noexcept = 0;
};

class Disk {
public:
    enum class Open { read, write };

    virtual ~Disk() = default;

    /// Makes any path absolute, and resolves its links as far as it exists.
    virtual std::string real_path(const std::string& path) = 0;
    virtual Status status(const std::string& path) = 0;
    /// 0 if missing. Unlike `status` it asks for no times, which would make the next sync dearer.
    virtual std::uint64_t inode(const std::string& path) = 0;
    /// The names in a folder, in any order. None if it is missing.
    virtual std::vector<std::string> list(const std::string& folder) = 0;
    virtual std::string read_link(const std::string& path) = 0;
    /// Whether this process may list a folder and change its entries.
    virtual bool may_change(const std::string& folder) = 0;
    /// Whether this process has the rights of `owner`.
    virtual bool acts_as(std::uint32_t owner) = 0;

    /// Null if the file is missing.
    virtual std::unique_ptr<File> open(const std::string& path, Open purpose) = 0;
    /// Creates a file that must not exist. The umask applies.
    virtual std::unique_ptr<File> create(const std::string& path, std::uint32_t mode) = 0;
    /// Null if the file is missing.
    virtual std::unique_ptr<LockFile> open_lock(const std::string& path) = 0;
    /// Returns false if the name is taken. The umask applies.
    virtual bool make_folder(const std::string& path, std::uint32_t mode) = 0;
    virtual void make_link(const std::string& path, const std::string& target) = 0;
    /// Sets as many of them as this process may.
    virtual void set_attributes(const std::string& path, const Attributes& attributes) = 0;
    virtual void rename(const std::string& from, const std::string& to) = 0;
    /// Removes a file, link or empty folder, if it is there.
    virtual void remove(const std::string& path) = 0;
    /// Makes a folder's entries durable, if it is there.
    virtual void sync_folder(const std::string& folder) = 0;
};

/// The real disk.
Disk& system_disk();

/// "cannot <action> <path>: <the text of errno `code`>".
std::string failure_text(std::string_view action, std::string_view path, int code);
/// Throws a ResourceError with that text.
[[noreturn]] void fail(std::string_view action, std::string_view path, int code);

/// Runs housekeeping that no promise depends on, and that is tried again some other time.
template <class Work>
bool best_effort(Work work) noexcept {
    try {
        work();
        return true;
    } catch (const std::exception&) {
        return false;
    }
}

}  // namespace jtx::detail::files
