#include "transaction/staging.hpp"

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
    if (!kept_) {
        best_effort([&] { disk_.remove(path); });
    }
}

Staging::~Staging() {
    if (!batch_.empty()) {
        appended_.reset();
        root_.end_batch(batch_);
    }
}

const std::string& Staging::batch() {
    if (batch_.empty()) {
        batch_ = root_.begin_batch();
    }
    return batch_;
}

std::shared_ptr<Staged> Staging::reserve() {
    if (!root_.is_open()) {
        Wait wait(context_, root_.lock_timeout());
        const auto guard = root_.lock(wait);
    }
    const std::uint64_t slot = new_slot();
    return std::make_shared<Staged>(root_.site().disk, root_.site().slot(batch(), slot), slot);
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
        sync();
    }
}

std::shared_ptr<Staged> Staging::create_folder(const Attributes& attributes) {
    Disk& disk = root_.site().disk;
    auto staged = reserve();
    disk.make_folder(staged->path, attributes.mode ? 0700 : 0777);
    if (attributes != Attributes{}) {
        Attributes wanted = attributes;
        if (wanted.group) {  // It passes on the group that it inherits.
            wanted.mode = (wanted.mode ? *wanted.mode : disk.status(staged->path).mode) | 02000U;
        }
        disk.set_attributes(staged->path, wanted);
        disk.sync_folder(staged->path);
    }
    return staged;
}

std::shared_ptr<Staged> Staging::create_link(const std::string& target) {
    auto staged = reserve();
    root_.site().disk.make_link(staged->path, target);
    return staged;
}

void Staging::sync() {
    try {
        for (const auto& file : std::exchange(unsynced_, {})) {
            if (const auto staged = file.lock(); staged && staged->file) {
                staged->file->sync();
                staged->file.reset();
            }
        }
    } catch (...) {
        context_.abandon(std::current_exception());
        throw;
    }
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
