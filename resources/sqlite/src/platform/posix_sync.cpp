#include <cerrno>
#include <system_error>

#include <fcntl.h>
#include <unistd.h>

#include "platform/sync.hpp"
#include "support/platform/system_call.hpp"

namespace jtx::detail::sqlite {

void sync_if_present(const std::filesystem::path& path) {
    const int file = uninterrupted([&] { return ::open(path.c_str(), O_RDONLY | O_CLOEXEC); });
    const int error = file >= 0 && sync_descriptor(file) == 0 ? 0 : errno;
    if (file >= 0) {
        ::close(file);
    }
    if (error != 0 && error != ENOENT) {
        throw std::system_error(error, std::generic_category());
    }
}

void empty_drive_cache([[maybe_unused]] const std::filesystem::path& folder) {
#ifdef F_FULLFSYNC
    sync_if_present(folder);
#endif
}

}  // namespace jtx::detail::sqlite
