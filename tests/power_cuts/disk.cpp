#include "disk.hpp"

#include <cstdlib>
#include <system_error>

#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <unistd.h>

#include "support/temp_dir.hpp"

namespace jtx::power {
namespace {

void check_call(bool succeeded, const std::string& what) {
    if (!succeeded) {
        throw std::system_error(errno, std::generic_category(), what);
    }
}

template <class Call>
void with_descriptor(const std::filesystem::path& path, int flags, Call call) {
    const int file = ::open(path.c_str(), flags | O_CLOEXEC);
    check_call(file >= 0 && call(file) >= 0 && ::close(file) == 0, path);
}

std::filesystem::path path_from_script(const char* variable) {
    const char* path = std::getenv(variable);
    if (path == nullptr) {
        throw std::runtime_error("start this program with tests/power_cuts/run.sh");
    }
    return path;
}

}  // namespace

Disk::Disk(std::string file_system)
    : file_system_(std::move(file_system)),
      device_(path_from_script("JTX_DISK_DEVICE")),
      served_(path_from_script("JTX_DISK_FOLDER")),
      mount_point_(path_from_script("TMPDIR")) {
    remount_after("save empty");
}

bool Disk::has_power() const {
    return exists(served_ / "power");
}

void Disk::cut_power_after(unsigned requests, unsigned seed) const {
    tell("cut " + std::to_string(requests) + " " + std::to_string(seed));
}

void Disk::start_after_cut() const {
    remount_after("load cut");
}

void Disk::start_empty() const {
    remount_after("load empty");
}

void Disk::sync_another_file() const {
    test::write_file(mount_point_ / "other/file", "other");
    sync_path(mount_point_ / "other/file");
}

void Disk::sync_everything() const {
    with_descriptor(mount_point_, O_RDONLY, ::syncfs);
}

void Disk::tell(const std::string& command) const {
    with_descriptor(served_ / "control", O_WRONLY,
                    [&](int file) { return ::write(file, command.data(), command.size()); });
}

void Disk::remount_after(const std::string& command) const {
    check_call(::umount(mount_point_.c_str()) == 0, "umount");
    // The kernel must forget the blocks that it has cached.
    with_descriptor(device_, O_RDONLY, [](int file) { return ::ioctl(file, BLKFLSBUF, 0); });
    tell(command);
    const int result =
        ::mount(device_.c_str(), mount_point_.c_str(), file_system_.c_str(), 0, "nodiscard");
    check_call(result == 0, "mount after '" + command + "'");
}

void sync_path(const std::filesystem::path& path) {
    with_descriptor(path, O_RDONLY, ::fsync);
}

}  // namespace jtx::power
