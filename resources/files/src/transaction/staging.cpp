#include "staging.hpp"

#include <cerrno>
#include <chrono>
#include <utility>

namespace jtx::detail::files {
namespace {

/// Files stay open until they are synced, since only then is a failure to write them reported
/// for certain. Syncing several together lets their writes overlap.
constexpr std::size_t most_open_files = 16;

}  // namespace

Staged::~Staged() {
    file.reset();
    if (!kept_) {
        best_effort([&] { disk_.remove(path); });
    }
}

Staging::~Staging() {
    if (!batch_.empty()) {
        if (scratch_) {
            best_effort([&] { remove_tree(root_.site().disk, scratch_->path); });
        }
        appended_.reset();
        root_.locks().end_batch(batch_);
    }
}

const std::string& Staging::batch() {
    if (batch_.empty()) {
        root_.follow_permissions(context_.deadline());
        batch_ = root_.locks().begin_batch();
    }
    return batch_;
}

std::shared_ptr<Staged> Staging::reserve() {
    const std::string& name = batch();
    if (!root_.is_open()) {
        Wait wait(context_, root_.lock_timeout());
        const auto guard = root_.lock(wait);
    }
    const std::uint64_t slot = new_slot();
    return std::make_shared<Staged>(root_.site().disk, root_.site().slot(name, slot), slot);
}

std::shared_ptr<Staged> Staging::create_file(const Attributes& attributes) {
    auto staged = reserve();
    const auto mode = attributes.mode ? *attributes.mode & 0600U : 0666U;
    try {
        staged->file = root_.site().disk.create(staged->path, mode);
    } catch (const ResourceError& error) {
        if (error.code() != ENOENT) {
            throw;
        }
        root_.restore_stage();
        staged->file = root_.site().disk.create(staged->path, mode);
    }
    return staged;
}

void Staging::seal(const std::shared_ptr<Staged>& staged, const Attributes& attributes) {
    Disk& disk = root_.site().disk;
    if (!staged->file) {
        staged->file = disk.open(staged->path, Disk::Open::read);
    }
    if (!staged->file) {
        fail("open", staged->path, ENOENT);
    }
    staged->file->start_sync();
    if (attributes != staged->attributes) {
        disk.set_attributes(staged->path, attributes);
        staged->attributes = attributes;
    }
    unsynced_.push_back(staged);
    if (unsynced_.size() == most_open_files) {
        try {
            sync();
        } catch (...) {
            context_.abandon(std::current_exception());
            throw;
        }
    }
}

std::shared_ptr<Staged> Staging::create_folder(const Attributes& attributes) {
    Disk& disk = root_.site().disk;
    auto staged = reserve();
    root_.restore_stage();
    disk.make_folder(staged->path, attributes.mode ? 0700 : 0777);
    if (attributes != Attributes{}) {
        disk.set_attributes(staged->path, attributes);
        if (attributes.group) {  // It passes on the group that it inherits.
            disk.set_attributes(staged->path,
                                {.mode = disk.status(staged->path).mode | set_group_bit});
        }
        disk.sync_folder(staged->path);
    }
    return staged;
}

std::shared_ptr<Staged> Staging::create_link(const std::string& target) {
    auto staged = reserve();
    root_.restore_stage();
    root_.site().disk.make_link(staged->path, target);
    return staged;
}

void Staging::sync() {
    const auto files = unsynced();
    unsynced_.clear();
    for (const auto& staged : files) {
        // A file that was sealed twice is in the list twice.
        if (const auto file = std::exchange(staged->file, nullptr)) {
            file->sync();
        }
    }
}

std::vector<std::shared_ptr<Staged>> Staging::unsynced() const {
    std::vector<std::shared_ptr<Staged>> files;
    for (const auto& file : unsynced_) {
        if (auto staged = file.lock(); staged && staged->file) {
            files.push_back(std::move(staged));
        }
    }
    return files;
}

std::uint64_t Staging::try_name(std::string_view name) {
    if (!scratch_) {
        scratch_ = create_folder({});
    }
    Disk& disk = root_.site().disk;
    const std::string path = join(scratch_->path, name);
    const std::uint64_t known = disk.inode(path);
    return known != 0 ? known : disk.create(path, 0600)->status().inode;
}

Extent Staging::store_appended(std::string_view bytes) {
    if (!appended_) {
        appended_ = create_file({.mode = 0600});
    }
    const Extent extent{appended_size_, bytes.size()};
    appended_->file->write(extent.offset, bytes);
    appended_size_ += extent.size;
    return extent;
}

void Staging::check_deadline() const {
    if (std::chrono::steady_clock::now() > context_.deadline()) {
        throw Timeout("the deadline passed while files were being read or written");
    }
}

}  // namespace jtx::detail::files
