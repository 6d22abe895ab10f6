#include <algorithm>
#include <cstring>
#include <system_error>
#include <utility>

#include "disk/paths.hpp"
#include "support/platform/paths.hpp"
#include "support/utf8_path.hpp"
#include "system_disk.hpp"
#include "windows_entries.hpp"

namespace jtx::detail::files {
namespace {

// Since Windows 10, NTFS can replace and remove a file that is open, as POSIX systems do, if all
// its handles share deletion. Older headers lack the names for that.
constexpr DWORD volume_has_posix_semantics = 0x400;
constexpr auto disposition_with_flags = static_cast<FILE_INFO_BY_HANDLE_CLASS>(21);
constexpr auto rename_with_flags = static_cast<FILE_INFO_BY_HANDLE_CLASS>(22);
/// In both calls, the flags that say to replace or remove, and to do it as POSIX does.
constexpr DWORD as_posix_does = 0x1 | 0x2;

bool has_posix_semantics(const windows::Handle& entry) {
    DWORD flags = 0;
    return ::GetVolumeInformationByHandleW(entry.get(), nullptr, 0, nullptr, nullptr, &flags,
                                           nullptr, 0) != 0 &&
           (flags & volume_has_posix_semantics) != 0;
}

/// Whether the last call failed because this Windows or this disk does not know it.
bool is_unknown_call() {
    return ::GetLastError() == ERROR_INVALID_PARAMETER ||
           windows::errno_of(::GetLastError()) == ENOTSUP;
}

windows::Handle open_to_move(const std::wstring& path, DWORD sharing = windows::share_all) {
    return windows::open_existing(path, DELETE, FILE_FLAG_OPEN_REPARSE_POINT, sharing);
}

bool may_move(const std::wstring& path) {
    return open_to_move(path) || ::GetLastError() != ERROR_ACCESS_DENIED;
}

/// Returns an error of the Win32 API, or 0.
DWORD move_entry(const std::wstring& from, const std::wstring& to) {
    if (const auto source = open_to_move(from)) {
        const std::size_t size = sizeof(FILE_RENAME_INFO) + to.size() * sizeof(wchar_t);
        std::vector<FILE_RENAME_INFO> room(size / sizeof(FILE_RENAME_INFO) + 1);
        auto* const request = reinterpret_cast<char*>(room.data());
        std::memcpy(request, &as_posix_does, sizeof as_posix_does);
        room.front().FileNameLength = static_cast<DWORD>(to.size() * sizeof(wchar_t));
        std::memcpy(request + offsetof(FILE_RENAME_INFO, FileName), to.c_str(),
                    (to.size() + 1) * sizeof(wchar_t));
        if (::SetFileInformationByHandle(source.get(), rename_with_flags, request,
                                         static_cast<DWORD>(size)) != 0) {
            return ERROR_SUCCESS;
        }
    }
    return is_unknown_call() &&
                   ::MoveFileExW(from.c_str(), to.c_str(), MOVEFILE_REPLACE_EXISTING) != 0
               ? ERROR_SUCCESS
               : ::GetLastError();
}

/// Returns an error of the Win32 API, or 0.
DWORD remove_entry(const std::wstring& path) {
    const auto entry = open_to_move(path);
    DWORD flags = as_posix_does;
    FILE_DISPOSITION_INFO on_last_close{TRUE};
    const bool removed =
        entry && (::SetFileInformationByHandle(entry.get(), disposition_with_flags, &flags,
                                               sizeof flags) != 0 ||
                  (is_unknown_call() &&
                   ::SetFileInformationByHandle(entry.get(), FileDispositionInfo, &on_last_close,
                                                sizeof on_last_close) != 0));
    return removed ? ERROR_SUCCESS : ::GetLastError();
}

/// Copies who may use a file, if the disk keeps that and this process may.
void copy_access_list(const std::wstring& from, const std::wstring& to) {
    DWORD size = 0;
    ::GetFileSecurityW(from.c_str(), DACL_SECURITY_INFORMATION, nullptr, 0, &size);
    std::vector<std::uint64_t> descriptor(size / sizeof(std::uint64_t) + 1);
    if (size != 0 && ::GetFileSecurityW(from.c_str(), DACL_SECURITY_INFORMATION, descriptor.data(),
                                        size, &size) != 0) {
        ::SetFileSecurityW(to.c_str(), DACL_SECURITY_INFORMATION, descriptor.data());
    }
}

using Search = std::unique_ptr<void, decltype(&::FindClose)>;

Search start_search(const std::wstring& pattern, WIN32_FIND_DATAW& found) {
    return windows::patiently([&] {
        const HANDLE search = ::FindFirstFileExW(pattern.c_str(), FindExInfoBasic, &found,
                                                 FindExSearchNameMatch, nullptr, 0);
        return Search(search != INVALID_HANDLE_VALUE ? search : nullptr, &::FindClose);
    });
}

class WindowsDisk final : public Disk {
public:
    std::string real_path(const std::string& path) override {
        try {
            const auto real = windows::verbatim(resolved_path(path_from_utf8(path)).native());
            if (real.starts_with(LR"(\\.\)")) {
                fail("use the device", path, EINVAL);
            }
            return from_native_path(real);
        } catch (const std::system_error& error) {
            fail("look up", path, error.code().value());
        }
    }

    DiskTraits traits(const std::string& folder) override {
        // Windows counts in units of UTF-16, each of which is up to three bytes here.
        return {.windows_names = true,
                .replaces_open_files = has_posix_semantics(look_up(folder)),
                .longest_name = std::size_t{3} * 255,
                .longest_path = 32'000};
    }

    Status status(const std::string& path) override {
        if (is_above_drives(path)) {
            return {.kind = Kind::folder, .inode = 1};
        }
        const auto entry = look_up(path);
        return entry ? status_of(entry, path) : Status{};
    }
    std::uint64_t inode(const std::string& path) override {
        const auto listed = path.ends_with("/.jtx/lock")
                                ? windows::inode_without_opening(native_path("look up", path))
                                : std::nullopt;
        return listed ? *listed : status(path).inode;
    }

    std::optional<FileIdentity> identity(const std::string& path) override {
        const auto entry = look_up(path);
        try {
            return entry ? std::optional(windows::identity_of(entry)) : std::nullopt;
        } catch (const std::system_error& error) {
            fail("look up", path, error.code().value());
        }
    }

    std::vector<std::string> list(const std::string& folder) override {
        std::vector<std::string> names;
        if (is_above_drives(folder) || status(folder).kind != Kind::folder) {
            return names;
        }
        auto pattern = native_path("list", folder);
        pattern += pattern.ends_with(L'\\') ? L"*" : L"\\*";
        WIN32_FIND_DATAW found{};
        const auto search = start_search(pattern, found);
        for (bool more = search != nullptr; more;
             more = ::FindNextFileW(search.get(), &found) != 0) {
            if (auto name = windows::narrow(found.cFileName); name != "." && name != "..") {
                names.push_back(std::move(name));
            }
        }
        if (const DWORD error = ::GetLastError();
            error != ERROR_NO_MORE_FILES && !windows::is_missing(error)) {
            fail_in_windows("list", folder, error);
        }
        return names;
    }

    /// This also turns a short name such as "PROGRA~1" into the long one.
    std::optional<std::string> listed_name(const std::string& path) override {
        if (is_above_drives(parent_of(path))) {
            return std::string(name_of(path));
        }
        WIN32_FIND_DATAW found{};
        return start_search(native_path("look up", path), found)
                   ? std::optional(windows::narrow(found.cFileName))
                   : std::nullopt;
    }

    std::string read_link(const std::string& path) override {
        const auto link = look_up(path);
        auto target = link ? target_of(link, path) : std::nullopt;
        if (!target) {
            fail_in_windows("read the link", path,
                            link ? ERROR_NOT_A_REPARSE_POINT : ERROR_FILE_NOT_FOUND);
        }
        return std::move(*target);
    }

    int change_refusal(const std::string& folder) override {
        if (is_above_drives(folder)) {
            return EACCES;
        }
        const bool allowed =
            windows::open_existing(native_path("change the folder", folder),
                                   FILE_LIST_DIRECTORY | FILE_ADD_FILE | FILE_ADD_SUBDIRECTORY) ||
            ::GetLastError() == ERROR_SHARING_VIOLATION;
        return allowed ? 0 : windows::errno_of(::GetLastError());
    }
    bool acts_as(std::uint32_t /*owner*/) override { return true; }

    bool is_held(const std::string& path) override {
        const auto native = native_path("replace or remove", path);
        const auto entry = look_up(path);
        if (!entry) {
            return false;
        }
        const bool is_folder = status_of(entry, path).kind == Kind::folder;
        if (!open_to_move(native, has_posix_semantics(entry) ? windows::share_all : 0)) {
            if (::GetLastError() == ERROR_ACCESS_DENIED) {
                fail_in_windows("replace or remove", path);
            }
            return ::GetLastError() == ERROR_SHARING_VIOLATION;
        }
        return is_folder && has_open_entry(path);
    }

    // The access lists of Windows do not fit Permissions. jtx's state inherits the root's.
    std::optional<Permissions> permissions(const std::string& /*path*/) override { return {}; }
    AccessList default_list(const std::string& /*folder*/) override { return {}; }

    void set_attributes(const std::string& path, const Attributes& attributes) override {
        constexpr DWORD inherited =
            FILE_ATTRIBUTE_HIDDEN | FILE_ATTRIBUTE_SYSTEM | FILE_ATTRIBUTE_NOT_CONTENT_INDEXED;
        const auto native = native_path("set the attributes of", path);
        const DWORD before = ::GetFileAttributesW(native.c_str());
        if (before == INVALID_FILE_ATTRIBUTES) {
            fail_in_windows("set the attributes of", path);
        }
        const auto model =
            attributes.model.empty() ? L"" : native_path("look up", attributes.model);
        const DWORD of_model =
            model.empty() ? INVALID_FILE_ATTRIBUTES : ::GetFileAttributesW(model.c_str());
        DWORD wanted = before;
        if (of_model != INVALID_FILE_ATTRIBUTES) {
            wanted = (wanted & ~inherited) | (of_model & inherited);
        }
        if (attributes.mode && (before & FILE_ATTRIBUTE_DIRECTORY) == 0) {
            wanted &= ~DWORD{FILE_ATTRIBUTE_READONLY};
            wanted |= (*attributes.mode & 0200U) == 0 ? FILE_ATTRIBUTE_READONLY : 0U;
        }
        if (wanted != before &&
            ::SetFileAttributesW(native.c_str(), wanted | FILE_ATTRIBUTE_NORMAL) == 0) {
            fail_in_windows("set the attributes of", path);
        }
        if (of_model != INVALID_FILE_ATTRIBUTES) {
            copy_access_list(model, native);
        }
    }

    std::unique_ptr<File> open(const std::string& path, Open purpose) override {
        auto file = open_entry("open", path,
                               purpose == Open::read ? GENERIC_READ : GENERIC_READ | GENERIC_WRITE);
        return file ? as_file(std::move(file), path) : nullptr;
    }

    std::unique_ptr<File> create(const std::string& path, std::uint32_t /*mode*/) override {
        const auto native = native_path("create", path);
        windows::Handle file(::CreateFileW(native.c_str(), GENERIC_READ | GENERIC_WRITE,
                                           windows::share_all, nullptr, CREATE_NEW,
                                           FILE_FLAG_OPEN_REPARSE_POINT, nullptr));
        if (!file) {
            fail_in_windows("create", path);
        }
        return as_file(std::move(file), path);
    }

    std::unique_ptr<ByteLocks> open_lock(const std::string& path) override {
        return ByteLocks::on_file(native_path("lock", path));
    }

    bool make_folder(const std::string& path, std::uint32_t /*mode*/) override {
        const auto native = native_path("create the folder", path);
        const bool made = ::CreateDirectoryW(native.c_str(), nullptr) != 0;
        if (!made && ::GetLastError() != ERROR_ALREADY_EXISTS) {
            fail_in_windows("create the folder", path);
        }
        return made;
    }

    void make_link(const std::string& path, const std::string& target) override {
        constexpr DWORD without_privilege = 0x2;
        const bool to_folder = target.ends_with('/');
        const std::string bare = target.substr(0, target.size() - (to_folder ? 1 : 0));
        auto wide = bare.starts_with('/') ? windows::without_verbatim(native_path("link to", bare))
                                          : windows::widen(bare);
        std::ranges::replace(wide, L'/', L'\\');
        const auto native = native_path("create the link", path);
        if (::CreateSymbolicLinkW(
                native.c_str(), wide.c_str(),
                without_privilege | (to_folder ? SYMBOLIC_LINK_FLAG_DIRECTORY : 0U)) == 0) {
            fail_in_windows("create the link", path);
        }
        if (inode(path) == 0) {  // Wine only pretends.
            fail_in_windows("create the link", path, ERROR_NOT_SUPPORTED);
        }
    }

    void rename(const std::string& from, const std::string& to) override {
        const auto source = native_path("move", from);
        const auto target = native_path("create", to);
        Writable replaced(target);
        DWORD error = move_entry(source, target);
        if (error == ERROR_SUCCESS) {
            return replaced.note_gone();
        }
        // Windows says the same if the target, or a file under the source, is open.
        if (error == ERROR_ACCESS_DENIED && may_move(source) && may_move(target)) {
            error = ERROR_SHARING_VIOLATION;
        }
        fail_in_windows("move " + quote(to_utf8(windows::without_verbatim(source))) + " to", to,
                        error);
    }

    void remove(const std::string& path) override {
        const auto native = native_path("remove", path);
        Writable removed(native);
        DWORD error = remove_entry(native);
        if (error == ERROR_SUCCESS || windows::is_missing(error)) {
            return removed.note_gone();
        }
        // Windows says the same of a file that is mapped into memory.
        if (error == ERROR_ACCESS_DENIED && may_move(native)) {
            error = ERROR_SHARING_VIOLATION;
        }
        fail_in_windows("remove", path, error);
    }

    void sync_folder(const std::string& folder) override {
        const DWORD error = windows::flush(native_path("sync", folder));
        if (error != ERROR_SUCCESS && !windows::is_missing(error)) {
            fail_in_windows("sync", folder, error);
        }
    }

private:
    static windows::Handle look_up(const std::string& path) {
        return open_entry("look up", path, FILE_READ_ATTRIBUTES);
    }

    /// Any handle under a folder keeps it from moving, whatever that handle shares.
    bool has_open_entry(const std::string& folder) {
        return std::ranges::any_of(list(folder), [&](const std::string& name) {
            const std::string path = join(folder, name);
            if (!open_to_move(native_path("move", path), 0) &&
                ::GetLastError() == ERROR_SHARING_VIOLATION) {
                return true;
            }
            return has_open_entry(path);
        });
    }
};

}  // namespace

Disk& system_disk() {
    static Disk* const disk = new WindowsDisk;
    return *disk;
}

}  // namespace jtx::detail::files
