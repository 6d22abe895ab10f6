#include <cstdio>
#include <filesystem>
#include <system_error>
#include <utility>

#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <jtx/errors.hpp>

#include "posix_calls.hpp"
#include "posix_extras.hpp"
#include "support/platform/paths.hpp"
#include "system_disk.hpp"

namespace jtx::detail::files {
namespace {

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

    Status status() override { return status_of(descriptor_, path_, Detail::all); }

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

    bool clone(File& source) override {
        return clone_file(static_cast<PosixFile&>(source).descriptor_, descriptor_);
    }

    void start_sync() noexcept override { start_writing(descriptor_); }
    void sync() override {
        require("sync", path_, [&] { return sync_descriptor(descriptor_); });
    }
    /// Some file systems have no way to sync a folder.
    void sync_entries() {
        require("sync", path_, [&] { return sync_descriptor(descriptor_); }, EINVAL);
    }
    void sync_data() override {
        require("sync", path_, [&] { return sync_bytes(descriptor_); });
    }

private:
    std::string path_;
    int descriptor_ = -1;
};

class PosixDisk final : public Disk {
public:
    std::string real_path(const std::string& path) override {
        try {
            const auto real = resolved_path(path);
            return (real.has_filename() ? real : real.parent_path()).string();
        } catch (const std::system_error& error) {
            fail("look up", path, error.code().value());
        }
    }

    DiskTraits traits(const std::string& folder) override { return traits_of(folder); }

    std::optional<FileIdentity> identity(const std::string& path) override {
        try {
            return identity_of(path);
        } catch (const std::system_error& error) {
            fail("look up", path, error.code().value());
        }
    }

    Status status(const std::string& path) override {
        return status_of(AT_FDCWD, path, Detail::all);
    }
    std::uint64_t inode(const std::string& path) override {
        return status_of(AT_FDCWD, path, Detail::inode).inode;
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
        if (errno != 0 && !means_missing(errno, folder)) {
            fail("list", folder, errno);
        }
        return names;
    }

    std::optional<std::string> listed_name(const std::string& path) override {
        return ask_for_name(path);
    }

    std::string read_link(const std::string& path) override {
        std::error_code error;
        const auto target = std::filesystem::read_symlink(path, error);
        if (error) {
            fail("read the link", path, error.value());
        }
        return target.string();
    }

    std::optional<Permissions> permissions(const std::string& path) override {
        const Status found = status_of(AT_FDCWD, path, Detail::permissions);
        if (found.kind == Kind::missing) {
            return std::nullopt;
        }
        return Permissions{found.mode, found.owner, found.group, read_list(path, ListKind::access)};
    }
    AccessList default_list(const std::string& folder) override {
        return read_list(folder, ListKind::for_new_entries);
    }
    int change_refusal(const std::string& folder) override {
        return ::faccessat(AT_FDCWD, folder.c_str(), R_OK | W_OK | X_OK, AT_EACCESS) == 0 ? 0
                                                                                          : errno;
    }
    bool acts_as(std::uint32_t owner) override { return ::geteuid() == owner || ::geteuid() == 0; }

    std::unique_ptr<File> open(const std::string& path, Open purpose) override {
        auto file = std::make_unique<PosixFile>(path);
        if (file->open(purpose == Open::read ? O_RDONLY : O_RDWR)) {
            return file;
        }
        if (!means_missing(errno, path)) {
            fail("open", path, errno);
        }
        return nullptr;
    }

    std::unique_ptr<File> create(const std::string& path, std::uint32_t mode) override {
        auto file = std::make_unique<PosixFile>(path);
        if (!file->open(O_RDWR | O_CREAT | O_EXCL, static_cast<mode_t>(mode))) {
            fail("create", path, errno);
        }
        return file;
    }

    std::unique_ptr<ByteLocks> open_lock(const std::string& path) override {
        return ByteLocks::on_file(path);
    }

    bool make_folder(const std::string& path, std::uint32_t mode) override {
        return require(
            "create the folder", path,
            [&] { return ::mkdir(path.c_str(), static_cast<mode_t>(mode)); }, EEXIST);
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
            copy_extended_attributes(attributes.model, path);
        }
        if (attributes.list) {
            write_list(path, ListKind::access, *attributes.list);
        }
        if (attributes.default_list) {
            write_list(path, ListKind::for_new_entries, *attributes.default_list);
        }
        if (attributes.mode) {
            permitted("set the mode of", path, [&] {
                return ::chmod(path.c_str(), static_cast<mode_t>(*attributes.mode & ~withheld));
            });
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

    void sync_new_names(const std::string& folder) override {
        if (!syncs_names_with_files(folder)) {
            sync_folder(folder);
        }
    }
};

}  // namespace

Disk& system_disk() {
    static Disk* const disk = new PosixDisk;
    return *disk;
}

}  // namespace jtx::detail::files
