#pragma once

#include <filesystem>
#include <string>

namespace jtx::power {

/// The disk on which tests/memory_disk/run.sh has started this program.
class Disk {
public:
    /// Keeps the mounted file system, which is still empty, for `start_empty`.
    explicit Disk(std::string file_system);

    [[nodiscard]] const std::filesystem::path& mount_point() const { return mount_point_; }
    [[nodiscard]] bool has_power() const;

    /// Cuts the power after that many more writes and flushes, unless it is off by then. The seed
    /// chooses which of the writes in the disk's cache survive.
    void cut_power_after(unsigned requests, unsigned seed) const;
    /// Mounts what the latest cut left, as a machine does when it starts again.
    void start_after_cut() const;
    void start_empty() const;
    /// Syncs a file as another program would. A file system with a journal then stores some of the
    /// changes that nobody has synced.
    void sync_another_file() const;
    void sync_everything() const;

private:
    void tell(const std::string& command) const;
    void remount_after(const std::string& command) const;

    std::string file_system_;
    std::filesystem::path device_;
    std::filesystem::path served_;
    std::filesystem::path mount_point_;
};

/// Syncs a file or a folder.
void sync_path(const std::filesystem::path& path);

}  // namespace jtx::power
