#include "windows_calls.hpp"

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstring>
#include <system_error>

namespace jtx::detail::windows {

int errno_of(DWORD error) noexcept {
    constexpr DWORD disk_quota_exceeded = 1295;  // The headers of mingw-w64 lack it.
    switch (error) {
        case ERROR_SUCCESS:
            return 0;
        case ERROR_FILE_NOT_FOUND:
        case ERROR_PATH_NOT_FOUND:
            return ENOENT;
        case ERROR_INVALID_DRIVE:
        case ERROR_NOT_READY:
        case ERROR_BAD_NETPATH:
        case ERROR_BAD_NET_NAME:
            return ENODEV;
        case ERROR_DIRECTORY:
            return ENOTDIR;
        case ERROR_ACCESS_DENIED:
        case ERROR_NETWORK_ACCESS_DENIED:
        case ERROR_CANT_ACCESS_FILE:
            return EACCES;
        case ERROR_PRIVILEGE_NOT_HELD:
            return EPERM;
        case ERROR_SHARING_VIOLATION:
        case ERROR_LOCK_VIOLATION:
        case ERROR_USER_MAPPED_FILE:
        case ERROR_DELETE_PENDING:
        case ERROR_BUSY:
            return EBUSY;
        case ERROR_FILE_EXISTS:
        case ERROR_ALREADY_EXISTS:
            return EEXIST;
        case ERROR_DIR_NOT_EMPTY:
            return ENOTEMPTY;
        case ERROR_DISK_FULL:
        case ERROR_HANDLE_DISK_FULL:
        case disk_quota_exceeded:
            return ENOSPC;
        case ERROR_FILE_TOO_LARGE:
            return EFBIG;
        case ERROR_WRITE_PROTECT:
            return EROFS;
        case ERROR_NOT_SAME_DEVICE:
            return EXDEV;
        case ERROR_FILENAME_EXCED_RANGE:
            return ENAMETOOLONG;
        case ERROR_CANT_RESOLVE_FILENAME:
            return ELOOP;
        case ERROR_TOO_MANY_OPEN_FILES:
            return EMFILE;
        case ERROR_NOT_ENOUGH_MEMORY:
        case ERROR_OUTOFMEMORY:
        case ERROR_NO_SYSTEM_RESOURCES:
            return ENOMEM;
        case ERROR_INVALID_FUNCTION:
        case ERROR_NOT_SUPPORTED:
        case ERROR_CALL_NOT_IMPLEMENTED:
            return ENOTSUP;
        case ERROR_INVALID_NAME:
        case ERROR_BAD_PATHNAME:
        case ERROR_INVALID_PARAMETER:
        case ERROR_NOT_A_REPARSE_POINT:
            return EINVAL;
        case ERROR_NO_UNICODE_TRANSLATION:
            return EILSEQ;
        default:
            return EIO;
    }
}

void throw_last_error() {
    throw std::system_error(errno_of(::GetLastError()), std::generic_category());
}

Handle::~Handle() {
    if (handle_ != nullptr) {
        const DWORD error = ::GetLastError();
        ::CloseHandle(handle_);
        ::SetLastError(error);
    }
}

std::wstring widen(std::string_view text) {
    std::wstring wide(text.size(), L'\0');
    if (!text.empty()) {
        const auto size = static_cast<int>(text.size());
        const int length = ::MultiByteToWideChar(CP_UTF8, MB_ERR_INVALID_CHARS, text.data(), size,
                                                 wide.data(), size);
        if (length == 0) {
            throw_last_error();
        }
        wide.resize(static_cast<std::size_t>(length));
    }
    return wide;
}

std::string narrow(std::wstring_view text) {
    std::string bytes;
    for (std::size_t at = 0; at < text.size(); ++at) {
        std::uint32_t point = text[at];
        if (at + 1 < text.size() && IS_SURROGATE_PAIR(text[at], text[at + 1])) {
            point = 0x10000 + ((point & 0x3FFU) << 10U) + (text[++at] & 0x3FFU);
        }
        constexpr std::array leads{0x00U, 0xC0U, 0xE0U, 0xF0U};
        std::size_t more = point < 0x80 ? 0 : point < 0x800 ? 1 : point < 0x10000 ? 2 : 3;
        bytes += static_cast<char>(leads[more] | point >> (6 * more));
        while (more-- > 0) {
            bytes += static_cast<char>(0x80U | (point >> (6 * more) & 0x3FU));
        }
    }
    return bytes;
}

std::wstring verbatim(std::wstring absolute) {
    std::ranges::replace(absolute, L'/', L'\\');
    if (absolute.starts_with(LR"(\\?\)") || absolute.starts_with(LR"(\\.\)")) {
        return absolute;
    }
    if (absolute.starts_with(LR"(\\)")) {
        return LR"(\\?\UNC)" + absolute.substr(1);
    }
    // Without a backslash, a drive's name means the device and not its top folder.
    return LR"(\\?\)" + absolute + (absolute.size() == 2 ? L"\\" : L"");
}

std::wstring full_path(const std::filesystem::path& path) {
    std::wstring full(MAX_PATH, L'\0');
    for (bool fits = false; !fits;) {
        const DWORD length =
            ::GetFullPathNameW(path.c_str(), static_cast<DWORD>(full.size()), full.data(), nullptr);
        if (length == 0) {
            throw_last_error();
        }
        fits = length < full.size();
        full.resize(length);
    }
    return full;
}

std::wstring without_verbatim(std::wstring path) {
    if (path.starts_with(LR"(\\?\UNC\)")) {
        path.erase(2, 6);
    } else if (path.starts_with(LR"(\\?\)") && path.find(L':') == 5) {
        path.erase(0, 4);
    }
    return path;
}

std::optional<std::wstring> final_path(const Handle& file) {
    for (std::wstring path(MAX_PATH, L'\0');;) {
        const DWORD length = ::GetFinalPathNameByHandleW(file.get(), path.data(),
                                                         static_cast<DWORD>(path.size()), 0);
        if (length == 0) {
            return std::nullopt;
        }
        const bool fits = length < path.size();
        path.resize(fits ? length : length + 1);
        if (fits) {
            return path;
        }
    }
}

Handle open_existing(const std::wstring& path, DWORD access, DWORD flags, DWORD sharing) noexcept {
    // Win32 reports a file that is on its way out as one that this user may not open.
    static const auto last_status = reinterpret_cast<LONG(WINAPI*)()>(reinterpret_cast<void (*)()>(
        ::GetProcAddress(::GetModuleHandleW(L"ntdll.dll"), "RtlGetLastNtStatus")));
    constexpr auto delete_pending = static_cast<LONG>(0xC000'0056);

    Handle file(::CreateFileW(path.c_str(), access, sharing, nullptr, OPEN_EXISTING,
                              flags | FILE_FLAG_BACKUP_SEMANTICS, nullptr));
    if (!file && ::GetLastError() == ERROR_ACCESS_DENIED && last_status != nullptr &&
        last_status() == delete_pending) {
        ::SetLastError(ERROR_DELETE_PENDING);
    }
    return file;
}

bool is_missing(DWORD error) noexcept {
    return error == ERROR_FILE_NOT_FOUND || error == ERROR_PATH_NOT_FOUND ||
           error == ERROR_DIRECTORY || error == ERROR_DELETE_PENDING;
}

std::uint64_t nanoseconds(std::int64_t ticks) noexcept {
    constexpr std::int64_t at_1970 = 116'444'736'000'000'000;
    return ticks == 0 ? 0 : static_cast<std::uint64_t>(ticks - at_1970) * 100;
}

bool is_wine() noexcept {
    static const bool found =
        ::GetProcAddress(::GetModuleHandleW(L"ntdll.dll"), "wine_get_version") != nullptr;
    return found;
}

std::optional<std::uint64_t> inode_without_opening(const std::wstring& path) {
    const auto slash = path.rfind(L'\\');
    const auto folder =
        is_wine() ? open_existing(path.substr(0, slash + 1), FILE_LIST_DIRECTORY) : Handle();
    if (!folder || path.find_first_of(L"*?<>\"", slash) != path.npos) {
        return std::nullopt;
    }
    // Win32 has no call that lists a single name with its number.
    struct Name {
        USHORT bytes;
        USHORT room;
        const wchar_t* text;
    };
    using Query = LONG(WINAPI*)(HANDLE, HANDLE, void*, void*, void*, void*, ULONG, int, BOOLEAN,
                                Name*, BOOLEAN);
    static const auto query = reinterpret_cast<Query>(reinterpret_cast<void (*)()>(
        ::GetProcAddress(::GetModuleHandleW(L"ntdll.dll"), "NtQueryDirectoryFile")));
    constexpr int entries_with_numbers = 37;

    const auto bytes = static_cast<USHORT>((path.size() - slash - 1) * sizeof(wchar_t));
    Name name{bytes, bytes, &path[slash + 1]};
    std::array<ULONG_PTR, 2> progress{};
    std::array<FILE_ID_BOTH_DIR_INFO, 8> entry{};
    const bool found = query(folder.get(), nullptr, nullptr, nullptr, progress.data(), entry.data(),
                             sizeof entry, entries_with_numbers, TRUE, &name, TRUE) == 0;
    if (!found || (entry[0].FileAttributes & FILE_ATTRIBUTE_DIRECTORY) != 0 ||
        entry[0].FileId.QuadPart == 0) {
        return std::nullopt;
    }
    return static_cast<std::uint64_t>(entry[0].FileId.QuadPart);
}

BY_HANDLE_FILE_INFORMATION information_of(const Handle& file) {
    BY_HANDLE_FILE_INFORMATION basic{};
    if (::GetFileInformationByHandle(file.get(), &basic) == 0) {
        throw_last_error();
    }
    return basic;
}

FileIdentity identity_of(const Handle& file, const BY_HANDLE_FILE_INFORMATION& basic) {
    const auto joined = [](std::uint64_t high, DWORD low) { return high << 32U | low; };
    FileIdentity identity{joined(basic.nFileIndexHigh, basic.nFileIndexLow)};
    // The numbers of ReFS have 128 bits. On NTFS the upper half is 0, and FAT has no such call.
    if (FILE_ID_INFO wide{};
        ::GetFileInformationByHandleEx(file.get(), FileIdInfo, &wide, sizeof wide) != 0) {
        std::array<std::uint64_t, 2> halves{};
        std::memcpy(halves.data(), &wide.FileId, sizeof halves);
        identity.inode = halves[0] ^ (halves[1] * 0x9E37'79B9'7F4A'7C15U);
    }
    // FAT numbers its top folder 0, which stands for a missing file.
    identity.inode = std::max<std::uint64_t>(identity.inode, 1);
    // What wine calls the time of creation changes with every write.
    if (!is_wine()) {
        identity.born = nanoseconds(static_cast<std::int64_t>(
            joined(basic.ftCreationTime.dwHighDateTime, basic.ftCreationTime.dwLowDateTime)));
    }
    return identity;
}

DWORD flush(const std::wstring& path) noexcept {
    // It takes the right to write, even for a folder.
    Handle file = open_patiently(path, GENERIC_WRITE, FILE_FLAG_OPEN_REPARSE_POINT);
    if (!file && ::GetLastError() == ERROR_ACCESS_DENIED) {
        // At the top of a drive, a user may only add folders.
        file = open_existing(path, FILE_ADD_SUBDIRECTORY, FILE_FLAG_OPEN_REPARSE_POINT);
    }
    if (file && ::FlushFileBuffers(file.get()) != 0) {
        return ERROR_SUCCESS;
    }
    const DWORD error = ::GetLastError();
    const DWORD attributes = ::GetFileAttributesW(path.c_str());
    const bool is_folder =
        attributes != INVALID_FILE_ATTRIBUTES && (attributes & FILE_ATTRIBUTE_DIRECTORY) != 0;
    // Some file systems, network shares among them, have no way to flush a folder.
    const bool cannot = errno_of(error) == ENOTSUP || error == ERROR_INVALID_PARAMETER ||
                        (file && error == ERROR_ACCESS_DENIED);
    return is_folder && cannot ? ERROR_SUCCESS : error;
}

}  // namespace jtx::detail::windows
