#include <cstdio>
#include <filesystem>
#include <system_error>
#include <utility>

#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <jtx/errors.hpp>

#include "platform/posix_calls.hpp"

namespace jtx::detail::files {
namespace {

constexpr unsigned status_fields = STATX_BASIC_STATS | STATX_BTIME | STATX_MNT_ID;

std::uint64_t nanoseconds(const statx_timestamp& time) {
    return static_cast<std::uint64_t>(time.tv_sec) * 1'000'000'000U + time.tv_nsec;
}

Kind kind_of(unsigned mode) {
    switch (mode & S_IFMT) {
        case S_IFREG:
            return Kind::file;
        case S_IFDIR:
            return Kind::folder;
        case S_IFLNK:
            return Kind::link;
        default:
            return Kind::special;
    }
}

/// Of `descriptor`, or of `path` if that is AT_FDCWD.
Status status_of(int descriptor, const std::string& path, unsigned fields) {
    struct statx found{};
    const char* name = descriptor == AT_FDCWD ? path.c_str() : "";
    if (uninterrupted([&] {
            return ::statx(descriptor, name, AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH, fields, &found);
        }) != 0) {
        if (errno != ENOENT && errno != ENOTDIR) {
            fail("look up", path, errno);
        }
        return {};
    }
    return {.kind = kind_of(found.stx_mode),
            .mode = found.stx_mode & 07777U,
            .owner = found.stx_uid,
            .group = found.stx_gid,
            .size = found.stx_size,
            .inode = found.stx_ino,
            .device = makedev(found.stx_dev_major, found.stx_dev_minor),
            .mount = (found.stx_mask & STATX_MNT_ID) != 0 ? found.stx_mnt_id : 0,
            .modified = nanoseconds(found.stx_mtime),
            .changed = nanoseconds(found.stx_ctime),
            .born = (found.stx_mask & STATX_BTIME) != 0 ? nanoseconds(found.stx_btime) : 0,
            .pinned = (found.stx_attributes & (STATX_ATTR_IMMUTABLE | STATX_ATTR_APPEND)) != 0};
}

/// Makes a system call that must succeed, or fail with the `harmless` errno.
template <class Call>
bool require(std::string_view action, const std::string& path, Call call, int harmless = 0) {
    if (uninterrupted(call) >= 0) {
        return true;
    }
    if (errno != harmless) {
        fail(action, path, errno);
    }
    return false;
}

/// Sets an attribute, or returns false if this user may not, or the file system has none such.
template <class Call>
bool permitted(std::string_view action, const std::string& path, Call call) {
    const bool done = uninterrupted(call) == 0;
    if (!done && errno != EPERM && errno != EACCES && errno != EINVAL && errno != ENOTSUP) {
        fail(action, path, errno);
    }
    return done;
}

class PosixFile final : public File {
public:
    explicit PosixFile(std::string path) : path_(std::move(path)) {}
    PosixFile(const PosixFile&) = delete;
    PosixFile& operator=(const PosixFile&) = delete;
    ~PosixFile() override {
        if (descriptor_ >= 0) {
            ::close(descriptor_);
        }
    }

    /// Does not block on a named pipe that has taken a file's place.
    bool open(int flags, mode_t mode = 0) {
        descriptor_ = uninterrupted([&] {
            return ::open(path_.c_str(), flags | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK, mode);
        });
        return descriptor_ >= 0;
    }

    Status status() override { return status_of(descriptor_, path_, status_fields); }

    std::size_t read(std::uint64_t offset, std::span<char> buffer) override {
        std::size_t done = 0;
        for (ssize_t count = 1; count > 0 && done < buffer.size();) {
            require("read", path_, [&] {
                return count = ::pread(descriptor_, &buffer[done], buffer.size() - done,
                                       static_cast<off_t>(offset + done));
            });
            done += static_cast<std::size_t>(count);
        }
        return done;
    }

    void write(std::uint64_t offset, std::string_view bytes) override {
        for (std::size_t done = 0; done < bytes.size();) {
            ssize_t count = 0;
            require("write", path_, [&] {
                return count = ::pwrite(descriptor_, &bytes[done], bytes.size() - done,
                                        static_cast<off_t>(offset + done));
            });
            done += static_cast<std::size_t>(count);
        }
    }

    void start_sync() noexcept override {
        ::sync_file_range(descriptor_, 0, 0, SYNC_FILE_RANGE_WRITE);
    }
    void sync() override {
        require("sync", path_, [&] { return ::fsync(descriptor_); });
    }
    /// Some file systems have no way to sync a folder.
    void sync_entries() {
        require("sync", path_, [&] { return ::fsync(descriptor_); }, EINVAL);
    }
    void sync_data() override {
        require("sync", path_, [&] { return ::fdatasync(descriptor_); });
    }

private:
    std::string path_;
    int descriptor_ = -1;
};

/// What a call that takes a buffer and its size gives; nothing if it fails.
template <class Call>
std::optional<std::string> fetch(Call call) {
    ssize_t size = call(nullptr, 0);
    std::string bytes(size > 0 ? static_cast<std::size_t>(size) : 0, '\0');
    if (size > 0) {
        size = call(bytes.data(), bytes.size());
    }
    return size < 0 ? std::nullopt : std::optional(bytes.substr(0, static_cast<std::size_t>(size)));
}

void copy_extended_attributes(const char* from, const std::string& to) {
    const std::string names = fetch([&](char* out, std::size_t size) {
                                  return ::llistxattr(from, out, size);
                              }).value_or("");
    // What it has inherited from the staging folder could let more users in.
    ::lremovexattr(to.c_str(), "system.posix_acl_access");
    for (std::size_t at = 0; at < names.size(); at = names.find('\0', at) + 1) {
        const char* name = &names[at];
        const auto value =
            fetch([&](char* out, std::size_t size) { return ::lgetxattr(from, name, out, size); });
        // Capabilities were granted to the old bytes.
        if (value && std::string_view(name) != "security.capability") {
            permitted("set the extended attributes of", to, [&] {
                return ::lsetxattr(to.c_str(), name, value->data(), value->size(), 0);
            });
        }
    }
}

class PosixDisk final : public Disk {
public:
    std::string real_path(const std::string& path) override {
        std::error_code error;
        auto real = std::filesystem::absolute(path, error);
        if (!error) {
            real = std::filesystem::weakly_canonical(real, error);
        }
        if (error) {
            fail("look up", path, error.value());
        }
        return (real.has_filename() ? real : real.parent_path()).string();
    }

    Status status(const std::string& path) override {
        return status_of(AT_FDCWD, path, status_fields);
    }
    std::uint64_t inode(const std::string& path) override {
        return status_of(AT_FDCWD, path, STATX_INO).inode;
    }

    std::vector<std::string> list(const std::string& folder) override {
        const std::unique_ptr<DIR, int (*)(DIR*)> entries(::opendir(folder.c_str()), &::closedir);
        std::vector<std::string> names;
        while (entries) {
            errno = 0;
            const dirent* entry = ::readdir(entries.get());
            if (entry == nullptr) {
                break;
            }
            if (const std::string_view name = entry->d_name; name != "." && name != "..") {
                names.emplace_back(name);
            }
        }
        if (errno != 0 && errno != ENOENT && errno != ENOTDIR) {
            fail("list", folder, errno);
        }
        return names;
    }

    std::string read_link(const std::string& path) override {
        std::error_code error;
        const auto target = std::filesystem::read_symlink(path, error);
        if (error) {
            fail("read the link", path, error.value());
        }
        return target.string();
    }

    bool may_change(const std::string& folder) override {
        return ::faccessat(AT_FDCWD, folder.c_str(), R_OK | W_OK | X_OK, AT_EACCESS) == 0;
    }
    bool acts_as(std::uint32_t owner) override { return ::geteuid() == owner || ::geteuid() == 0; }

    std::unique_ptr<File> open(const std::string& path, Open purpose) override {
        auto file = std::make_unique<PosixFile>(path);
        if (file->open(purpose == Open::read ? O_RDONLY : O_RDWR)) {
            return file;
        }
        if (errno != ENOENT && errno != ENOTDIR) {
            fail("open", path, errno);
        }
        return nullptr;
    }

    std::unique_ptr<File> create(const std::string& path, std::uint32_t mode) override {
        auto file = std::make_unique<PosixFile>(path);
        if (!file->open(O_RDWR | O_CREAT | O_EXCL, mode)) {
            fail("create", path, errno);
        }
        return file;
    }

    std::unique_ptr<LockFile> open_lock(const std::string& path) override {
        return open_posix_lock(path);
    }

    bool make_folder(const std::string& path, std::uint32_t mode) override {
        return require(
            "create the folder", path, [&] { return ::mkdir(path.c_str(), mode); }, EEXIST);
    }

    void make_link(const std::string& path, const std::string& target) override {
        require("create the link", path, [&] { return ::symlink(target.c_str(), path.c_str()); });
    }

    void set_attributes(const std::string& path, const Attributes& attributes) override {
        constexpr auto same = static_cast<std::uint32_t>(-1);
        const auto chown = [&](std::uint32_t owner, std::uint32_t group) {
            return permitted("set the owner of", path,
                             [&] { return ::lchown(path.c_str(), owner, group); });
        };
        // Running as its owner or group is a right that a file must not get for another one.
        std::uint32_t withheld = 0;
        const std::uint32_t group = attributes.group.value_or(same);
        if ((attributes.owner || attributes.group) &&
            !chown(attributes.owner.value_or(same), group)) {
            withheld = chown(same, group) ? S_ISUID : S_ISUID | S_ISGID;
        }
        if (!attributes.model.empty()) {
            copy_extended_attributes(attributes.model.c_str(), path);
        }
        if (attributes.mode) {
            permitted("set the mode of", path,
                      [&] { return ::chmod(path.c_str(), *attributes.mode & ~withheld); });
        }
    }

    void rename(const std::string& from, const std::string& to) override {
        if (uninterrupted([&] { return std::rename(from.c_str(), to.c_str()); }) != 0) {
            const int code = errno;
            fail("move " + quote(from) + " to", to, code);
        }
    }

    void remove(const std::string& path) override {
        require("remove", path, [&] { return std::remove(path.c_str()); }, ENOENT);
    }

    void sync_folder(const std::string& folder) override {
        PosixFile file(folder);
        if (file.open(O_RDONLY | O_DIRECTORY)) {
            file.sync_entries();
        } else if (errno == EACCES) {
            ::sync();  // Someone has closed the folder since the commit.
        } else if (errno != ENOENT && errno != ENOTDIR) {
            fail("sync", folder, errno);
        }
    }
};

}  // namespace

Disk& system_disk() {
    // Never destroyed: a manager with static lifetime may close later.
    static Disk* const disk = new PosixDisk;
    return *disk;
}

std::string failure_text(std::string_view action, std::string_view path, int code) {
    return "cannot " + std::string(action) + " " + quote(path) + ": " +
           std::generic_category().message(code);
}

void fail(std::string_view action, std::string_view path, int code) {
    throw ResourceError(failure_text(action, path, code), code);
}

}  // namespace jtx::detail::files
