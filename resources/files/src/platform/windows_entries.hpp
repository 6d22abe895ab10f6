#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "disk/disk.hpp"
#include "support/platform/windows_calls.hpp"

// How the paths, files and links of Disk map to those of Windows.

namespace jtx::detail::files {

/// Throws the ResourceError for an error of the Win32 API.
[[noreturn]] void fail_in_windows(std::string_view action, const std::string& path,
                                  DWORD error = ::GetLastError());

/// Whether it is "/" or "/UNC/server", or the like, which only lead to the drives and shares.
bool is_above_drives(const std::string& path);
/// The verbatim path. Throws if no entry can have one of its names.
std::wstring native_path(std::string_view action, const std::string& path);
/// The inverse, for a path that starts with "\\?\" or "\??\".
std::string from_native_path(std::wstring_view path);

/// Opens an entry, and not what it links to. Returns no handle if it is missing.
windows::Handle open_entry(std::string_view action, const std::string& path, DWORD access);
Status status_of(const windows::Handle& entry, const std::string& path);

/// Where a symbolic link or a junction leads, with a final slash if it is a link to a folder.
/// Nothing for any other entry.
std::optional<std::string> target_of(const windows::Handle& entry, const std::string& path);

std::unique_ptr<File> as_file(windows::Handle file, std::string path);

/// Lifts an entry's read-only attribute, which would keep it from being flushed, replaced or
/// removed. The destructor puts it back unless the entry is gone.
class Writable {
public:
    explicit Writable(std::wstring path) noexcept;
    Writable(const Writable&) = delete;
    Writable& operator=(const Writable&) = delete;
    ~Writable();

    void note_gone() noexcept { was_read_only_ = false; }

private:
    std::wstring path_;
    DWORD attributes_;
    bool was_read_only_;
};

}  // namespace jtx::detail::files
