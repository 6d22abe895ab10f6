#include "windows_entries.hpp"

#include <algorithm>
#include <cstring>
#include <system_error>
#include <utility>

#include <winioctl.h>

#include "disk/paths.hpp"

namespace jtx::detail::files {
namespace {

/// The path as Windows' users write it.
std::string shown(const std::string& path) {
    const bool has_drive = path.find(':') == 2;
    return has_drive ? path.substr(1) : path.starts_with("/UNC/") ? "/" + path.substr(4) : path;
}

/// Why no entry can have this path, as an error of the Win32 API, or 0.
DWORD convert(const std::string& path, std::wstring& native) {
    constexpr std::size_t longest_name = 255;
    native = LR"(\\?)";
    const auto names = split(std::string_view(path).substr(1), '/');
    for (const auto& name : names) {
        // Even in a verbatim path these are separators and wildcards.
        if (name.find_first_of(&name == &names.front() ? "\\" : "\\:*?<>\"|") != name.npos) {
            return ERROR_INVALID_NAME;
        }
        std::wstring wide;
        try {
            wide = windows::widen(name);
        } catch (const std::system_error&) {
            return ERROR_NO_UNICODE_TRANSLATION;
        }
        // Wine would cut a name short.
        if ((windows::is_wine() ? name.size() : wide.size()) > longest_name) {
            return ERROR_FILENAME_EXCED_RANGE;
        }
        native += L'\\' + wide;
    }
    // Without a backslash, the name of a drive or share does not mean its top folder.
    native += names.size() == (names.front() == "UNC" ? 3U : 1U) ? L"\\" : L"";
    return ERROR_SUCCESS;
}

DWORD reparse_tag(const windows::Handle& entry) {
    FILE_ATTRIBUTE_TAG_INFO info{};
    return ::GetFileInformationByHandleEx(entry.get(), FileAttributeTagInfo, &info, sizeof info) !=
                       0 &&
                   (info.FileAttributes & FILE_ATTRIBUTE_REPARSE_POINT) != 0
               ? info.ReparseTag
               : 0;
}

Kind kind_of(const windows::Handle& entry, const std::string& path, DWORD attributes) {
    const bool stands_for_another = (attributes & FILE_ATTRIBUTE_REPARSE_POINT) != 0 &&
                                    IsReparseTagNameSurrogate(reparse_tag(entry)) != 0;
    if (stands_for_another && target_of(entry, path)) {
        return Kind::link;
    }
    // Wine reports the folders on which Linux has mounted something as junctions with no target.
    if (stands_for_another && !windows::is_wine()) {
        return Kind::special;
    }
    return (attributes & FILE_ATTRIBUTE_DIRECTORY) != 0 ? Kind::folder : Kind::file;
}

class WindowsFile final : public File {
public:
    WindowsFile(windows::Handle file, std::string path)
        : file_(std::move(file)), path_(std::move(path)) {}

    Status status() override { return status_of(file_, path_); }

    std::size_t read(std::uint64_t offset, std::span<char> buffer) override {
        std::size_t done = 0;
        for (DWORD count = 1; count > 0 && done < buffer.size(); done += count) {
            auto place = at(offset + done);
            if (::ReadFile(file_.get(), &buffer[done], portion(buffer.size() - done), &count,
                           &place) == 0 &&
                ::GetLastError() != ERROR_HANDLE_EOF) {
                fail_in_windows("read", path_);
            }
        }
        return done;
    }

    void write(std::uint64_t offset, std::string_view bytes) override {
        DWORD count = 0;
        for (std::size_t done = 0; done < bytes.size(); done += count) {
            auto place = at(offset + done);
            if (::WriteFile(file_.get(), &bytes[done], portion(bytes.size() - done), &count,
                            &place) == 0) {
                fail_in_windows("write", path_);
            }
        }
    }

    bool clone(File& /*source*/) override { return false; }
    void start_sync() noexcept override {}

    void sync() override {
        DWORD error = ::FlushFileBuffers(file_.get()) != 0 ? ERROR_SUCCESS : ::GetLastError();
        if (error == ERROR_ACCESS_DENIED) {  // It was opened only for reading.
            const auto native = native_path("sync", path_);
            const Writable writable(native);
            error = windows::flush(native);
        }
        if (error != ERROR_SUCCESS) {
            fail_in_windows("sync", path_, error);
        }
    }
    void sync_data() override { sync(); }

private:
    static DWORD portion(std::size_t size) noexcept {
        constexpr std::size_t most = std::size_t{16} << 20U;  // Network shares refuse much more.
        return static_cast<DWORD>(std::min(size, most));
    }

    static OVERLAPPED at(std::uint64_t offset) noexcept {
        OVERLAPPED place{};
        place.Offset = static_cast<DWORD>(offset);
        place.OffsetHigh = static_cast<DWORD>(offset >> 32U);
        return place;
    }

    windows::Handle file_;
    std::string path_;
};

}  // namespace

void fail_in_windows(std::string_view action, const std::string& path, DWORD error) {
    fail(action, shown(path), windows::errno_of(error));
}

bool is_above_drives(const std::string& path) {
    return path == "/" || (is_within(path, "/UNC") && std::ranges::count(path, '/') < 3);
}

std::wstring native_path(std::string_view action, const std::string& path) {
    std::wstring native;
    if (const DWORD error = convert(path, native); error != ERROR_SUCCESS) {
        fail_in_windows(action, path, error);
    }
    return native;
}

std::string from_native_path(std::wstring_view path) {
    std::string text = windows::narrow(path.substr(3));
    std::ranges::replace(text, '\\', '/');
    text.erase(text.find_last_not_of('/') + 1);
    if (text.find(':') == 2 && text[1] >= 'a' && text[1] <= 'z') {
        text[1] = static_cast<char>(text[1] - 'a' + 'A');
    }
    return text;
}

windows::Handle open_entry(std::string_view action, const std::string& path, DWORD access) {
    std::wstring native;
    if (convert(path, native) != ERROR_SUCCESS) {
        return {};
    }
    auto entry = windows::open_patiently(native, access, FILE_FLAG_OPEN_REPARSE_POINT);
    // The bytes of a file that is kept in a cloud, or compressed, lie behind its reparse point.
    if (entry && (access & GENERIC_READ) != 0) {
        if (const DWORD tag = reparse_tag(entry); tag != 0 && IsReparseTagNameSurrogate(tag) == 0) {
            entry = windows::open_patiently(native, access);
        }
    }
    if (const DWORD error = ::GetLastError();
        !entry && !windows::is_missing(error) && error != ERROR_INVALID_NAME) {
        fail_in_windows(action, path, error);
    }
    return entry;
}

Status status_of(const windows::Handle& entry, const std::string& path) try {
    const auto basic = windows::information_of(entry);
    FILE_BASIC_INFO times{};
    if (::GetFileInformationByHandleEx(entry.get(), FileBasicInfo, &times, sizeof times) == 0) {
        windows::throw_last_error();
    }
    const Kind kind = kind_of(entry, path, basic.dwFileAttributes);
    const bool read_only = (basic.dwFileAttributes & FILE_ATTRIBUTE_READONLY) != 0;
    return {.kind = kind,
            .mode = kind != Kind::file ? 0777U
                    : read_only        ? 0444U
                                       : 0666U,
            .size = std::uint64_t{basic.nFileSizeHigh} << 32U | basic.nFileSizeLow,
            .inode = windows::identity_of(entry, basic).inode,
            .device = basic.dwVolumeSerialNumber,
            .modified = windows::nanoseconds(times.LastWriteTime.QuadPart),
            // FAT keeps no time of change.
            .changed = windows::nanoseconds(times.ChangeTime.QuadPart != 0
                                                ? times.ChangeTime.QuadPart
                                                : times.LastWriteTime.QuadPart)};
} catch (const std::system_error& error) {
    fail("look up", shown(path), error.code().value());
}

std::optional<std::string> target_of(const windows::Handle& entry, const std::string& path) {
    // The start of REPARSE_DATA_BUFFER, which only the headers for drivers declare.
    struct Header {
        std::uint32_t tag;
        std::uint16_t length, reserved, target_offset, target_length, shown_offset, shown_length;
    } header{};
    std::string data(MAXIMUM_REPARSE_DATA_BUFFER_SIZE, '\0');
    DWORD size = 0;
    if (::DeviceIoControl(entry.get(), FSCTL_GET_REPARSE_POINT, nullptr, 0, data.data(),
                          static_cast<DWORD>(data.size()), &size, nullptr) == 0) {
        return std::nullopt;
    }
    std::memcpy(&header, data.data(), sizeof header);
    const bool is_symbolic = header.tag == IO_REPARSE_TAG_SYMLINK;
    // A symbolic link has a word of flags before its names.
    const auto start = sizeof header + (is_symbolic ? sizeof(ULONG) : 0) + header.target_offset;
    if ((!is_symbolic && header.tag != IO_REPARSE_TAG_MOUNT_POINT) ||
        start + header.target_length > size) {
        return std::nullopt;
    }
    std::wstring wide(header.target_length / sizeof(wchar_t), L'\0');
    std::memcpy(wide.data(), &data[start], wide.size() * sizeof(wchar_t));

    std::string target;
    if (wide.starts_with(LR"(\??\)")) {
        target = from_native_path(wide);
    } else {
        target = windows::narrow(wide);
        std::ranges::replace(target, '\\', '/');
        if (target.starts_with('/')) {  // It starts at the top of the link's own drive.
            target.insert(0, path.substr(0, path.find('/', 1)));
        }
    }
    const bool to_folder =
        (windows::information_of(entry).dwFileAttributes & FILE_ATTRIBUTE_DIRECTORY) != 0;
    return to_folder ? join(target, "") : target;
}

std::unique_ptr<File> as_file(windows::Handle file, std::string path) {
    return std::make_unique<WindowsFile>(std::move(file), std::move(path));
}

Writable::Writable(std::wstring path) noexcept
    : path_(std::move(path)),
      attributes_(::GetFileAttributesW(path_.c_str())),
      was_read_only_(attributes_ != INVALID_FILE_ATTRIBUTES &&
                     (attributes_ & FILE_ATTRIBUTE_READONLY) != 0) {
    if (was_read_only_) {
        ::SetFileAttributesW(path_.c_str(),
                             (attributes_ ^ FILE_ATTRIBUTE_READONLY) | FILE_ATTRIBUTE_NORMAL);
    }
}

Writable::~Writable() {
    if (was_read_only_) {
        ::SetFileAttributesW(path_.c_str(), attributes_);
    }
}

}  // namespace jtx::detail::files
