#pragma once

#include <algorithm>
#include <cctype>
#include <cerrno>
#include <functional>
#include <map>
#include <memory>
#include <random>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "disk/disk.hpp"
#include "disk/paths.hpp"

namespace jtx::test {

namespace files = detail::files;

/// What a disk in memory holds, and which of it would survive a power loss.
///
/// It promises no more than disk.hpp assumes. A new name is made durable only by a sync of its
/// folder, and a failed sync of a file loses its new bytes for good.
struct DiskImage {
    using Id = std::uint64_t;
    static constexpr Id top = 1;
    /// In a NameChange: that name does not change, but its earlier changes come first.
    static constexpr Id after = ~Id{0};

    struct Contents {
        std::string bytes{};
        std::uint32_t mode = 0;
        std::map<std::string, Id> entries{};
    };
    struct Inode {
        files::Kind kind = files::Kind::folder;
        Contents seen{};
        Contents durable{};
        std::vector<std::pair<std::uint64_t, std::string>> unsynced{};
        std::uint64_t changed = 0;
        /// As a folder in a lower layer of an overlay file system.
        bool immovable = false;
    };
    using Name = std::pair<Id, std::string>;
    /// Names with their new inodes, or 0, that change together. The last one is the destination.
    using NameChange = std::vector<std::pair<Name, Id>>;

    static void put(std::string& bytes, std::uint64_t offset, std::string_view part) {
        bytes.resize(std::max<std::size_t>(bytes.size(), offset + part.size()));
        bytes.replace(offset, part.size(), part);
    }

    void apply(const NameChange& change, Contents Inode::* side) {
        for (const auto& [name, id] : change) {
            auto& entries = (inodes.at(name.first).*side).entries;
            if (id == 0) {
                entries.erase(name.second);
            } else if (id != after) {
                entries[name.second] = id;
            }
        }
    }

    /// Makes the chosen changes durable, and the earlier ones to the same names.
    void persist(const std::function<bool(const NameChange&)>& chosen) {
        std::set<Name> names;
        std::vector<bool> picked(unsynced.size());
        for (auto index = unsynced.size(); index-- > 0;) {
            picked[index] = chosen(unsynced[index]);
            for (const auto& [name, id] : unsynced[index]) {
                picked[index] = picked[index] || (id != after && names.contains(name));
            }
            for (const auto& [name, id] : picked[index] ? unsynced[index] : NameChange()) {
                names.insert(name);
            }
        }
        std::size_t index = 0;
        for (auto& change : std::exchange(unsynced, {})) {
            if (picked[index++]) {
                apply(change, &Inode::durable);
            } else {
                unsynced.push_back(std::move(change));
            }
        }
    }

    /// Each unsynced change to a name, and each scrap of unsynced bytes, survives by its chance.
    [[nodiscard]] DiskImage after_power_loss(double names, double bytes, unsigned seed) const {
        std::mt19937 random(seed);
        const auto survives = [&](double chance) {
            return std::bernoulli_distribution(chance)(random);
        };
        DiskImage image = *this;
        image.persist([&](const NameChange&) { return survives(names); });
        image.unsynced.clear();
        for (auto& [id, inode] : image.inodes) {
            for (const auto& [offset, part] : std::exchange(inode.unsynced, {})) {
                const std::size_t scrap = std::max<std::size_t>(part.size() / 3, 1);
                for (std::size_t at = 0; at < part.size(); at += scrap) {
                    if (survives(bytes)) {
                        put(inode.durable.bytes, offset + at, part.substr(at, scrap));
                    }
                }
            }
            inode.durable.mode = survives(bytes) ? inode.seen.mode : inode.durable.mode;
            inode.seen = inode.durable;
        }
        return image;
    }

    /// The name under which a folder has that entry, or would store it.
    [[nodiscard]] std::string spelling(Id folder, std::string_view name) const {
        const auto same = [](char one, char other) {
            return std::tolower(static_cast<unsigned char>(one)) ==
                   std::tolower(static_cast<unsigned char>(other));
        };
        for (const auto& [listed, id] : inodes.at(folder).seen.entries) {
            if ((like_windows && std::ranges::equal(listed, name, same)) ||
                (folded && folded(listed) == folded(name))) {
                return listed;
            }
        }
        return std::string(name);
    }

    [[nodiscard]] Id find(std::string_view path) const {
        Id id = top;
        for (const auto name : files::split(path, '/')) {
            if (!name.empty() && id != 0) {
                const auto& entries = inodes.at(id).seen.entries;
                const auto found = entries.find(spelling(id, name));
                id = found != entries.end() ? found->second : 0;
            }
        }
        return id;
    }

    std::map<Id, Inode> inodes{{top, {}}};
    std::vector<NameChange> unsynced;
    std::uint64_t clock = 0;
    /// Whether it ignores case, and refuses a name with a colon.
    bool like_windows = false;
    /// If set, names for which it gives the same text are one name.
    std::function<std::string(std::string_view)> folded{};
    /// Whether a file that moves to another folder loses its old name in a step of its own.
    bool like_btrfs = false;
};

/// A disk in memory, for one thread.
class SimulatedDisk : public files::Disk {
public:
    using Id = DiskImage::Id;
    using Kind = files::Kind;

    explicit SimulatedDisk(DiskImage start = {}) : image(std::move(start)) {}

    DiskImage image;
    /// Called before each operation, with its name and path. A result other than 0 is the errno
    /// that it fails with.
    std::function<int(std::string_view, const std::string&)> before;
    /// Whether a failed sync of a folder keeps its new names from ever becoming durable.
    bool drops_names_on_failure = false;
    /// A write beyond this finds the disk full.
    std::uint64_t longest_file = ~std::uint64_t{0};

    std::string real_path(const std::string& path) override {
        enter("look up", path);
        return path;
    }
    files::DiskTraits traits(const std::string& /*folder*/) override {
        return {.plain_names = !image.like_windows && !image.folded};
    }
    std::optional<detail::FileIdentity> identity(const std::string& path) override {
        const Id id = inode(path);
        return id != 0 ? std::optional(detail::FileIdentity{id}) : std::nullopt;
    }
    files::Status status(const std::string& path) override {
        enter("look up", path);
        return status_of(image.find(path));
    }
    std::uint64_t inode(const std::string& path) override { return status(path).inode; }
    std::vector<std::string> list(const std::string& folder) override {
        std::vector<std::string> names;
        if (const Id id = inode(folder)) {
            for (const auto& [name, child] : image.inodes.at(id).seen.entries) {
                names.push_back(name);
            }
        }
        return names;
    }
    std::string read_link(const std::string& path) override {
        return image.inodes.at(inode(path)).seen.bytes;
    }
    std::optional<files::Permissions> permissions(const std::string& path) override {
        const files::Status found = status(path);
        return found.kind != Kind::missing ? std::optional(files::Permissions{found.mode})
                                           : std::nullopt;
    }
    files::AccessList default_list(const std::string& /*folder*/) override { return {}; }
    int change_refusal(const std::string& folder) override {
        return image.find(folder) != 0 ? 0 : ENOENT;
    }
    bool acts_as(std::uint32_t /*owner*/) override { return true; }

    std::unique_ptr<files::File> open(const std::string& path, Open /*purpose*/) override {
        const Id id = inode(path);
        return id != 0 ? std::make_unique<OpenFile>(*this, id, path) : nullptr;
    }
    std::unique_ptr<files::File> create(const std::string& path, std::uint32_t mode) override {
        return std::make_unique<OpenFile>(*this, add(path, Kind::file, {"", mode & 0755U}), path);
    }
    std::unique_ptr<detail::ByteLocks> open_lock(const std::string& path) override {
        const Id id = inode(path);
        return id != 0 ? std::make_unique<Lock>(*this, id, path) : nullptr;
    }
    bool make_folder(const std::string& path, std::uint32_t mode) override {
        return image.find(path) == 0 && add(path, Kind::folder, {"", mode & 0755U}) != 0;
    }
    void make_link(const std::string& path, const std::string& target) override {
        add(path, Kind::link, {target, 0777});
    }
    void set_attributes(const std::string& path, const files::Attributes& attributes) override {
        enter("chmod", path);
        auto& mode = image.inodes.at(image.find(path)).seen.mode;
        mode = attributes.mode.value_or(mode);
    }
    void rename(const std::string& from, const std::string& to) override {
        enter("rename", to);
        const Id id = image.find(from);
        const Id old = image.find(to);
        require(id != 0, from, ENOENT);
        require(!image.inodes.at(id).immovable, from, EXDEV);
        require(
            old == 0 || (status_of(old).kind != Kind::folder && status_of(id).kind != Kind::folder),
            to, EISDIR);
        const auto source = name_of(from);
        const auto target = name_of(to);
        if (old == id) {
            return;
        }
        image.inodes.at(id).changed = ++image.clock;
        if (image.like_btrfs && source.first != target.first &&
            status_of(id).kind != Kind::folder) {
            change({{source, DiskImage::after}, {target, id}});
            change({{target, DiskImage::after}, {source, 0}});
        } else {
            change({{source, 0}, {target, id}});
        }
    }
    void remove(const std::string& path) override {
        enter("remove", path);
        if (const Id id = image.find(path)) {
            require(image.inodes.at(id).seen.entries.empty(), path, ENOTEMPTY);
            change({{name_of(path), 0}});
        }
    }
    void sync_folder(const std::string& folder) override {
        const int code = before ? before("sync", folder) : 0;
        if (code != 0 && drops_names_on_failure) {
            std::erase_if(image.unsynced, [&](const auto& change) {
                return change.back().first.first == image.find(folder);
            });
        }
        require(code == 0, folder, code);
        if (const Id id = image.find(folder)) {
            image.inodes.at(id).durable.mode = image.inodes.at(id).seen.mode;
            image.persist([&](const auto& change) { return change.back().first.first == id; });
        }
    }
    /// As on the common file systems, this takes no sync of its own.
    void sync_new_names(const std::string& folder) override {
        enter("look up", folder);
        const Id id = image.find(folder);
        image.persist([&](const auto& change) {
            const auto& [name, created] = change.back();
            return change.size() == 1 && name.first == id && created != 0 &&
                   image.inodes.at(created).unsynced.empty();
        });
    }

private:
    class OpenFile final : public files::File {
    public:
        OpenFile(SimulatedDisk& disk, Id id, std::string path)
            : disk_(disk), id_(id), path_(std::move(path)) {}

        files::Status status() override {
            disk_.enter("look up", path_);
            return disk_.status_of(id_);
        }
        std::size_t read(std::uint64_t offset, std::span<char> buffer) override {
            disk_.enter("read", path_);
            const std::string& bytes = node().seen.bytes;
            return offset < bytes.size() ? bytes.copy(buffer.data(), buffer.size(), offset) : 0;
        }
        /// A write that fails has written half.
        void write(std::uint64_t offset, std::string_view bytes) override {
            require(offset + bytes.size() <= disk_.longest_file, path_, ENOSPC);
            const int code = disk_.before ? disk_.before("write", path_) : 0;
            bytes = bytes.substr(0, code != 0 ? bytes.size() / 2 : bytes.size());
            DiskImage::put(node().seen.bytes, offset, bytes);
            node().unsynced.emplace_back(offset, bytes);
            node().changed = ++disk_.image.clock;
            require(code == 0, path_, code);
        }
        bool clone(files::File& /*source*/) override { return false; }
        void start_sync() noexcept override {}
        void sync() override {
            sync_data();
            node().durable.mode = node().seen.mode;
        }
        void sync_data() override {
            const int code = disk_.before ? disk_.before("sync", path_) : 0;
            const auto parts = std::exchange(node().unsynced, {});
            require(code == 0, path_, code);
            for (const auto& [offset, part] : parts) {
                DiskImage::put(node().durable.bytes, offset, part);
            }
        }

    private:
        DiskImage::Inode& node() { return disk_.image.inodes.at(id_); }

        SimulatedDisk& disk_;
        Id id_;
        std::string path_;
    };

    class Lock final : public detail::ByteLocks {
    public:
        Lock(SimulatedDisk& disk, Id id, std::string path)
            : disk_(disk), id_(id), path_(std::move(path)) {}
        ~Lock() override { unlock(0, ~std::uint64_t{0}); }

        bool try_lock(std::uint64_t first, std::uint64_t count, Kind /*kind*/) override {
            if (locked_by_another(first, 1) || locked_by_another(first + count - 1, 1)) {
                return false;
            }
            disk_.locks_[{id_, first}] = disk_.locks_[{id_, first + count - 1}] = this;
            return true;
        }
        void unlock(std::uint64_t first, std::uint64_t count) noexcept override {
            std::erase_if(disk_.locks_, [&](const auto& lock) {
                return lock.second == this && lock.first.second - first < count;
            });
        }
        bool locked_by_another(std::uint64_t byte, std::uint64_t /*count*/) override {
            disk_.enter("lock", path_);
            const auto found = disk_.locks_.find({id_, byte});
            return found != disk_.locks_.end() && found->second != this;
        }
        [[nodiscard]] std::uint64_t inode() const noexcept override { return id_; }

    private:
        SimulatedDisk& disk_;
        Id id_;
        std::string path_;
    };

    static void require(bool condition, const std::string& path, int code) {
        if (!condition) {
            files::fail("use", path, code);
        }
    }
    void enter(std::string_view operation, const std::string& path) const {
        const int code = before ? before(operation, path) : 0;
        require(code == 0, path, code);
    }
    [[nodiscard]] files::Status status_of(Id id) const {
        if (id == 0) {
            return {};
        }
        const auto& node = image.inodes.at(id);
        return {.kind = node.kind,
                .mode = node.seen.mode,
                .size = node.seen.bytes.size(),
                .inode = id,
                .changed = node.changed};
    }
    [[nodiscard]] DiskImage::Name name_of(const std::string& path) const {
        const Id folder = image.find(files::parent_of(path));
        require(status_of(folder).kind == Kind::folder, path, ENOENT);
        require(!image.like_windows || path.find(':') == std::string::npos, path, EINVAL);
        return {folder, image.spelling(folder, files::name_of(path))};
    }
    void change(const DiskImage::NameChange& names) {
        image.apply(names, &DiskImage::Inode::seen);
        image.unsynced.push_back(names);
    }
    Id add(const std::string& path, Kind kind, const DiskImage::Contents& contents) {
        enter("create", path);
        require(image.find(path) == 0, path, EEXIST);
        const auto name = name_of(path);
        const Id id = image.inodes.size() + 1;
        image.inodes[id] = {kind, contents, contents, {}, ++image.clock};
        change({{name, id}});
        return id;
    }

    std::map<std::pair<Id, std::uint64_t>, const Lock*> locks_;
};

}  // namespace jtx::test
