#pragma once

#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include <jtx/errors.hpp>
#include <jtx/wait.hpp>

#include "support/platform/byte_locks.hpp"
#include "support/platform/file_identity.hpp"
#include "support/platform/process.hpp"

// All that the file resource needs from a disk. The folder platform has it for each system, and the
// tests have a disk in memory that loses what was not synced.
//
// A path is UTF-8 where the system's names are Unicode, and any bytes elsewhere. It is absolute,
// starts with a slash and has slashes between its names, on Windows too: "/C:/folder", or
// "/UNC/server/share". A final symbolic link is never followed. A failure is a ResourceError with
// an errno: EBUSY if it may pass once another program has closed a file, and EINVAL, EILSEQ or
// ENAMETOOLONG for a new name that the disk cannot store. Looking up such a name finds nothing.
//
// What is assumed of a power loss: a file keeps what was synced, a folder keeps the entries that
// were synced, and changes to one name keep their order. A rename never loses what it moves. But a
// file that has moved to another folder can be under both names until both folders are synced.

namespace jtx::detail::files {

enum class Kind { missing, file, folder, link, special };

struct Status {
    Kind kind = Kind::missing;
    std::uint32_t mode = 0;
    std::uint32_t owner = 0;
    std::uint32_t group = 0;
    std::uint64_t size = 0;
    /// Tells it from all else on its device, and lasts through a rename. 0 only if it is missing.
    std::uint64_t inode = 0;
    /// A rename works only between folders that have the same two numbers.
    std::uint64_t device = 0;
    std::uint64_t mount = 0;
    /// In nanoseconds since 1970: the last write, and the last change of any kind.
    std::uint64_t modified = 0;
    std::uint64_t changed = 0;
    /// Immutable or append-only.
    bool pinned = false;
    /// Whether it takes up no room on the disk.
    bool hollow = false;
};

/// One entry of an access list.
struct Grant {
    /// The numbers are those that Linux stores.
    enum class To : std::uint16_t {
        owner = 1,
        named_user = 2,
        group = 4,
        named_group = 8,
        mask = 16,
        others = 32,
    };

    To to = To::others;
    /// 4 to read, 2 to write and 1 to run or enter.
    std::uint16_t rights = 0;
    std::uint32_t id = 0;

    friend bool operator==(const Grant&, const Grant&) = default;
};

/// Empty where the mode says it all.
using AccessList = std::vector<Grant>;

/// Who may use a file or folder.
struct Permissions {
    std::uint32_t mode = 0;
    std::uint32_t owner = 0;
    std::uint32_t group = 0;
    AccessList list{};

    friend bool operator==(const Permissions&, const Permissions&) = default;
};

/// What to set on a file or folder. The rest stays as it was created.
struct Attributes {
    std::optional<std::uint32_t> mode{};
    std::optional<std::uint32_t> owner{};
    std::optional<std::uint32_t> group{};
    /// The file whose extended attributes to copy, if any.
    std::string model{};
    std::optional<AccessList> list{};
    /// The list that a folder gives to what is made in it.
    std::optional<AccessList> default_list{};

    friend bool operator==(const Attributes&, const Attributes&) = default;
};

/// The ways in which disks differ.
struct DiskTraits {
    /// Whether it is sure to store every name that is short enough, and to compare names byte by
    /// byte. If not, jtx tries new names out.
    bool plain_names = false;
    /// Whether the system gives a meaning of its own to such names as "a:b" and "nul.txt".
    bool windows_names = false;
    /// Whether a rename can replace a file that jtx has open.
    bool replaces_open_files = true;
    /// In bytes. Anything longer is refused without asking the disk.
    std::size_t longest_name = 255;
    std::size_t longest_path = 4095;
};

/// An open file. It does not keep anyone from reading, writing, renaming or removing the file.
class File {
public:
    virtual ~File() = default;

    [[nodiscard]] virtual Status status() = 0;
    /// Fills `buffer` unless the file ends first, and returns the count.
    virtual std::size_t read(std::uint64_t offset, std::span<char> buffer) = 0;
    virtual void write(std::uint64_t offset, std::string_view bytes) = 0;
    /// Makes this empty file a copy of `source` that shares its room on the disk. Returns false if
    /// the file system cannot do that.
    virtual bool clone(File& source) = 0;
    /// A hint that `sync` will follow.
    virtual void start_sync() noexcept = 0;
    /// Makes bytes and attributes durable. After a failure the bytes must be written anew.
    virtual void sync() = 0;
    /// The same for the bytes alone.
    virtual void sync_data() = 0;
};

class Disk {
public:
    enum class Open { read, write };

    virtual ~Disk() = default;

    // Looking.

    /// Turns a path as a user gives it into the form that all other functions take, and resolves
    /// its links as far as it exists.
    virtual std::string real_path(const std::string& path) = 0;
    /// Of the disk that holds an existing folder.
    virtual DiskTraits traits(const std::string& folder) = 0;
    virtual Status status(const std::string& path) = 0;
    /// 0 if missing. Unlike `status` it asks for no times, which would make the next sync dearer.
    virtual std::uint64_t inode(const std::string& path) = 0;
    /// What tells a file or folder from a copy of it. Nothing if it is missing.
    virtual std::optional<FileIdentity> identity(const std::string& path) = 0;
    /// The names in a folder, in any order. None if it is missing.
    virtual std::vector<std::string> list(const std::string& folder) = 0;
    /// The name under which `list` has the entry that the disk finds at `path`. Nothing if the
    /// system has no quick way to tell.
    virtual std::optional<std::string> listed_name(const std::string& /*path*/) { return {}; }
    virtual std::string read_link(const std::string& path) = 0;

    // Finding out before a commit what would stop it.

    /// Why this process may not list a folder and change its entries, as an errno. 0 if it may.
    virtual int change_refusal(const std::string& folder) = 0;
    bool may_change(const std::string& folder) { return change_refusal(folder) == 0; }
    /// Whether this process has the rights of `owner`.
    virtual bool acts_as(std::uint32_t owner) = 0;
    /// Whether someone has this file open, or a file under this folder, so that for now it cannot
    /// be renamed, replaced or removed.
    virtual bool is_held(const std::string& /*path*/) { return false; }

    // Giving new files the right readers and writers.

    /// Nothing if it is missing, or if Permissions cannot express who may use it. The log carries
    /// no file unless the permissions of both are known.
    virtual std::optional<Permissions> permissions(const std::string& path) = 0;
    /// The list that a folder gives to what is made in it.
    virtual AccessList default_list(const std::string& folder) = 0;
    /// Sets as many of them as this process may.
    virtual void set_attributes(const std::string& path, const Attributes& attributes) = 0;

    // Opening and changing.

    /// Null if the file is missing. A file that is open for reading can be synced too.
    virtual std::unique_ptr<File> open(const std::string& path, Open purpose) = 0;
    /// Creates a file that must not exist. The umask applies.
    virtual std::unique_ptr<File> create(const std::string& path, std::uint32_t mode) = 0;
    /// Null if the file is missing. This and the locks fail with std::system_error.
    virtual std::unique_ptr<ByteLocks> open_lock(const std::string& path) = 0;
    /// Returns false if the name is taken. The umask applies.
    virtual bool make_folder(const std::string& path, std::uint32_t mode) = 0;
    virtual void make_link(const std::string& path, const std::string& target) = 0;
    /// Moves anything in one step. A file or link at `to` is replaced; a folder is never there.
    virtual void rename(const std::string& from, const std::string& to) = 0;
    /// Removes a file, link or empty folder, if it is there.
    virtual void remove(const std::string& path) = 0;

    // Making changes durable.

    /// Makes a folder's entries durable, if it is there.
    virtual void sync_folder(const std::string& folder) = 0;
    /// The same for the names of the files that were created in it and have been synced. Most file
    /// systems have done that with the files, and then it takes no sync.
    virtual void sync_new_names(const std::string& folder) { sync_folder(folder); }
};

/// "cannot <action> <path>: <the text of errno `code`>".
std::string failure_text(std::string_view action, std::string_view path, int code);
/// Throws a ResourceError with that text.
[[noreturn]] void fail(std::string_view action, std::string_view path, int code);

/// Whether the error says that the disk, or this user's share of it, is full.
inline bool is_out_of_room(const ResourceError& error) {
    return means_no_room(error.code());
}

/// Whether the error says that the disk cannot store a name.
inline bool is_refused_name(const ResourceError& error) {
    return error.code() == EINVAL || error.code() == EILSEQ || error.code() == ENAMETOOLONG;
}

/// Renames, and tries again a few times if that fails. While another program has the file open, it
/// goes on trying `until` that time.
void rename_patiently(Disk& disk, const std::string& from, const std::string& to, Deadline until);
void remove_patiently(Disk& disk, const std::string& path, Deadline until);
/// Removes a file or a tree, if it is there.
void remove_tree(Disk& disk, const std::string& path);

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
