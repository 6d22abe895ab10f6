#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include <windows.h>

#include "file_identity.hpp"

// For the Windows files in the folders named platform. Failures leave them as errno values, which
// the rest of jtx and its users know on every system.

namespace jtx::detail::windows {

/// The errno for an error of the Win32 API. A file that another handle holds is EBUSY.
int errno_of(DWORD error) noexcept;

[[noreturn]] void throw_last_error();

/// Owns a handle, or none.
class Handle {
public:
    Handle() = default;
    /// Takes either of the two values by which Windows says that a call failed.
    explicit Handle(HANDLE handle) noexcept
        : handle_(handle != INVALID_HANDLE_VALUE ? handle : nullptr) {}
    Handle(Handle&& other) noexcept : handle_(std::exchange(other.handle_, nullptr)) {}
    Handle& operator=(Handle other) noexcept {
        std::swap(handle_, other.handle_);
        return *this;
    }
    /// Leaves the last error as it is.
    ~Handle();

    [[nodiscard]] HANDLE get() const noexcept { return handle_; }
    explicit operator bool() const noexcept { return handle_ != nullptr; }

private:
    HANDLE handle_ = nullptr;
};

/// Throws std::system_error with EILSEQ if `text` is not UTF-8.
std::wstring widen(std::string_view text);
/// Half of a surrogate pair becomes three bytes that `widen` refuses, so that a name which is not
/// Unicode never passes for another.
std::string narrow(std::wstring_view text);

/// An absolute path without "." and "..", in the form that Windows takes letter for letter and at
/// any length.
std::wstring verbatim(std::wstring absolute);
/// Makes a path absolute by Windows' usual rules. Throws std::system_error.
std::wstring full_path(const std::filesystem::path& path);

/// The usual form of a verbatim path, if it has one.
std::wstring without_verbatim(std::wstring path);
/// The verbatim path of an open file, with links resolved and each name as the disk has it.
std::optional<std::wstring> final_path(const Handle& file);

inline std::wstring verbatim_of_any(const std::filesystem::path& path) {
    return verbatim(full_path(path));
}

inline constexpr DWORD share_all = FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE;

/// Opens a file or folder that exists, and by default leaves others free to do anything with it.
/// One that is removed but still open fails with ERROR_DELETE_PENDING.
Handle open_existing(const std::wstring& path, DWORD access, DWORD flags = 0,
                     DWORD sharing = share_all) noexcept;

/// Opens something, and waits a moment for a handle that is in the way, as a scanner's often is.
template <class Open>
auto patiently(const Open& open) noexcept {
    constexpr DWORD longest_pause_ms = 256;
    for (DWORD pause = 1;; pause *= 2) {
        auto opened = open();
        if (opened || ::GetLastError() != ERROR_SHARING_VIOLATION || pause > longest_pause_ms) {
            return opened;
        }
        ::Sleep(pause);
    }
}

inline Handle open_patiently(const std::wstring& path, DWORD access, DWORD flags = 0) noexcept {
    return patiently([&] { return open_existing(path, access, flags); });
}

/// Whether a call failed because nothing has that path.
bool is_missing(DWORD error) noexcept;

/// Nanoseconds since 1970, from the tenths of microseconds since 1601 that Windows counts.
std::uint64_t nanoseconds(std::int64_t ticks) noexcept;

bool is_wine() noexcept;

/// Under wine, a file's number from the listing of its folder. Wine keeps a descriptor for every
/// handle that is closed on a file with locks, so opening one again and again would use them up.
/// Nothing on Windows, and for anything but a file that exists.
std::optional<std::uint64_t> inode_without_opening(const std::wstring& path);

/// These throw std::system_error.
BY_HANDLE_FILE_INFORMATION information_of(const Handle& file);
FileIdentity identity_of(const Handle& file, const BY_HANDLE_FILE_INFORMATION& basic);

inline FileIdentity identity_of(const Handle& file) {
    return identity_of(file, information_of(file));
}

/// Makes a file or a folder's entries durable. Returns an error of the Win32 API, or 0.
DWORD flush(const std::wstring& path) noexcept;

}  // namespace jtx::detail::windows
