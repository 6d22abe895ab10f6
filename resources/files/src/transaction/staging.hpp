#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <jtx/resource.hpp>

#include "root/root.hpp"

namespace jtx::detail::files {

/// A file, folder or link in the staging folder. It is deleted with this object, unless kept.
class Staged {
public:
    Staged(Disk& disk, std::string slot_path, std::uint64_t slot_number)
        : path(std::move(slot_path)), slot(slot_number), disk_(disk) {}
    Staged(const Staged&) = delete;
    Staged& operator=(const Staged&) = delete;
    ~Staged();

    void keep() noexcept { kept_ = true; }

    const std::string path;
    const std::uint64_t slot;
    /// What has been set on it.
    Attributes attributes;
    std::uint64_t size = 0;
    /// Open until it is synced.
    std::shared_ptr<File> file;

private:
    Disk& disk_;
    bool kept_ = false;
};

/// A stretch of the file that collects a branch's appended bytes.
struct Extent {
    std::uint64_t offset = 0;
    std::uint64_t size = 0;
};

/// One branch's share of the staging folder.
class Staging {
public:
    Staging(Root& root, Context& context) : root_(root), context_(context) {}
    Staging(const Staging&) = delete;
    Staging& operator=(const Staging&) = delete;
    ~Staging();

    /// The name of the branch's batch.
    const std::string& batch();
    /// A number for a slot that is still empty.
    std::uint64_t new_slot() { return ++slots_; }

    /// An empty file, no more readable than `attributes` allow. Write to it, then `seal` it.
    std::shared_ptr<Staged> create_file(const Attributes& attributes);
    /// Sets the attributes, and queues the file for `sync`.
    void seal(const std::shared_ptr<Staged>& staged, const Attributes& attributes);
    std::shared_ptr<Staged> create_folder(const Attributes& attributes);
    std::shared_ptr<Staged> create_link(const std::string& target);
    /// Makes the sealed files durable. A failure loses their bytes.
    void sync();
    /// The sealed files that are not yet synced.
    [[nodiscard]] std::vector<std::shared_ptr<Staged>> unsynced() const;

    /// Stores the name in a scratch folder, and returns a number that all its spellings share.
    /// Throws what the disk says if it refuses the name.
    std::uint64_t try_name(std::string_view name);

    Extent store_appended(std::string_view bytes);
    [[nodiscard]] const std::shared_ptr<File>& appended() const { return appended_->file; }

    /// Throws Timeout if the request's deadline has passed. For work that takes long.
    void check_deadline() const;

private:
    std::shared_ptr<Staged> reserve();

    Root& root_;
    Context& context_;
    std::string batch_;
    std::uint64_t slots_ = 0;
    std::vector<std::weak_ptr<Staged>> unsynced_;
    std::shared_ptr<Staged> scratch_;
    std::shared_ptr<Staged> appended_;
    std::uint64_t appended_size_ = 0;
};

}  // namespace jtx::detail::files
