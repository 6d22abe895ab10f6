#include <algorithm>
#include <array>
#include <cstring>

#include <endian.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <linux/posix_acl_xattr.h>
#include <sys/ioctl.h>
#include <sys/statfs.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "posix_calls.hpp"
#include "posix_extras.hpp"

namespace jtx::detail::files {
namespace {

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

const char* attribute_for(ListKind kind) {
    return kind == ListKind::access ? "system.posix_acl_access" : "system.posix_acl_default";
}

/// These take any bytes as a name, and make a new file's name durable when the file is synced.
bool is_on_common_file_system(const std::string& path) {
    constexpr std::array<std::uint32_t, 6> common{EXT4_SUPER_MAGIC,      XFS_SUPER_MAGIC,
                                                  BTRFS_SUPER_MAGIC,     F2FS_SUPER_MAGIC,
                                                  OVERLAYFS_SUPER_MAGIC, TMPFS_MAGIC};
    struct statfs found{};
    return ::statfs(path.c_str(), &found) == 0 &&
           std::ranges::count(common, static_cast<std::uint32_t>(found.f_type)) != 0;
}

/// The request is an int for musl, and an unsigned long for glibc.
template <class Request, class Argument>
bool control(int (*call)(int, Request, ...), int descriptor, unsigned long request,
             Argument argument) {
    return call(descriptor, static_cast<Request>(request), argument) == 0;
}

bool folds_case(const std::string& folder) {
    const int descriptor =
        uninterrupted([&] { return ::open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC); });
    if (descriptor < 0) {
        return false;
    }
    int flags = 0;
    const bool has_flags = control(&::ioctl, descriptor, FS_IOC_GETFLAGS, &flags);
    ::close(descriptor);
    return has_flags && (flags & FS_CASEFOLD_FL) != 0;
}

}  // namespace

bool clone_file(int from, int to) noexcept {
    return control(&::ioctl, to, FICLONE, from);
}

void start_writing(int descriptor) noexcept {
    ::sync_file_range(descriptor, 0, 0, SYNC_FILE_RANGE_WRITE);
}

int sync_bytes(int descriptor) noexcept {
    return ::fdatasync(descriptor);
}

DiskTraits traits_of(const std::string& folder) {
    return {.plain_names = is_on_common_file_system(folder) && !folds_case(folder)};
}

bool syncs_names_with_files(const std::string& folder) {
    return is_on_common_file_system(folder);
}

std::optional<std::string> ask_for_name(const std::string& /*path*/) {
    return std::nullopt;
}

AccessList read_list(const std::string& path, ListKind kind) {
    const std::string bytes = fetch([&](char* out, std::size_t size) {
                                  return ::lgetxattr(path.c_str(), attribute_for(kind), out, size);
                              }).value_or("");
    AccessList list;
    posix_acl_xattr_entry entry{};
    for (auto at = sizeof(posix_acl_xattr_header); at + sizeof entry <= bytes.size();
         at += sizeof entry) {
        std::memcpy(&entry, &bytes[at], sizeof entry);
        list.push_back(
            {Grant::To{le16toh(entry.e_tag)}, le16toh(entry.e_perm), le32toh(entry.e_id)});
    }
    return list;
}

void write_list(const std::string& path, ListKind kind, const AccessList& list) {
    const char* name = attribute_for(kind);
    if (list.empty()) {
        ::lremovexattr(path.c_str(), name);
        return;
    }
    std::string bytes;
    const auto add = [&](const auto& part) {
        bytes.append(reinterpret_cast<const char*>(&part), sizeof part);
    };
    add(posix_acl_xattr_header{htole32(POSIX_ACL_XATTR_VERSION)});
    for (const auto& [to, rights, id] : list) {
        add(posix_acl_xattr_entry{htole16(static_cast<std::uint16_t>(to)), htole16(rights),
                                  htole32(id)});
    }
    permitted("set the access list of", path,
              [&] { return ::lsetxattr(path.c_str(), name, bytes.data(), bytes.size(), 0); });
}

void copy_extended_attributes(const std::string& from, const std::string& to) {
    const std::string names = fetch([&](char* out, std::size_t size) {
                                  return ::llistxattr(from.c_str(), out, size);
                              }).value_or("");
    // A list that it has been given before could let more users in.
    write_list(to, ListKind::access, {});
    for (std::size_t at = 0; at < names.size(); at = names.find('\0', at) + 1) {
        const char* name = &names[at];
        const auto value = fetch([&](char* out, std::size_t size) {
            return ::lgetxattr(from.c_str(), name, out, size);
        });
        // Capabilities were granted to the old bytes.
        if (value && std::string_view(name) != "security.capability") {
            permitted("set the extended attributes of", to, [&] {
                return ::lsetxattr(to.c_str(), name, value->data(), value->size(), 0);
            });
        }
    }
}

}  // namespace jtx::detail::files
