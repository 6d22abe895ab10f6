#pragma once

#include <cstdint>
#include <filesystem>
#include <memory>

namespace jtx::detail {

/// Locks on single bytes of a file, by which processes signal each other. The locks belong to this
/// object, so two objects exclude each other within one process too. They end with the object or
/// its process, and the child of a fork() neither keeps nor releases them.
/// A failure is a std::system_error.
class ByteLocks {
public:
    enum class Kind { exclusive, shared };

    /// Opens an existing file, or returns null if it is missing. A final link is not followed.
    static std::unique_ptr<ByteLocks> on_file(const std::filesystem::path& file);
    /// The same for shared locks that go with a file, and disturb neither its readers nor SQLite's
    /// locks on it. Offsets are below 3 * 2^61, and may be common to all the files of a folder.
    static std::unique_ptr<ByteLocks> beside(const std::filesystem::path& file);

    ByteLocks() = default;
    ByteLocks(const ByteLocks&) = delete;
    ByteLocks& operator=(const ByteLocks&) = delete;
    virtual ~ByteLocks() = default;

    /// Returns false if another's lock is in the way. Unlock a range exactly as it was locked.
    /// On Windows even shared locks exclude each other, and a dead process's may linger a moment.
    virtual bool try_lock(std::uint64_t first, std::uint64_t count, Kind kind) = 0;
    virtual void unlock(std::uint64_t first, std::uint64_t count) noexcept = 0;
    /// Whether another object has a lock of either kind on any of these bytes.
    [[nodiscard]] virtual bool locked_by_another(std::uint64_t first, std::uint64_t count) = 0;
    /// Of the file that was opened, whatever has become of its path since.
    [[nodiscard]] virtual std::uint64_t inode() const noexcept = 0;
};

}  // namespace jtx::detail
