#include <system_error>

#include "platform/fork_safety.hpp"
#include "platform/sync.hpp"
#include "platform/vfs.hpp"
#include "support/platform/windows_calls.hpp"

namespace jtx::detail::sqlite {

void prepare_for_fork() {}

void sync_if_present(const std::filesystem::path& path) {
    const DWORD error = windows::flush(windows::verbatim_of_any(path));
    if (error != ERROR_SUCCESS && !windows::is_missing(error)) {
        throw std::system_error(windows::errno_of(error), std::generic_category());
    }
}

void empty_drive_cache(const std::filesystem::path& /*folder*/) {}

const char* file_vfs() noexcept {
    return "win32";
}

Opening opening_of(const std::string& name) {
    // SQLite adds to the name for its journals.
    constexpr std::size_t room = 20;
    if (name.size() + room < MAX_PATH || name.starts_with("file:")) {
        return {name};
    }
    return {windows::narrow(windows::verbatim(windows::widen(name))), "win32-longpath"};
}

}  // namespace jtx::detail::sqlite
