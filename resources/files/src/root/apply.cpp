#include "root/apply.hpp"

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <set>
#include <thread>

#include <jtx/errors.hpp>

namespace jtx::detail::files {
namespace {

constexpr std::uint64_t checked_bytes = 16384;
constexpr int rename_tries = 5;

/// Goes by content where it can, so that a copy of the root recovers too.
bool edited_since(const Earlier& was, const Earlier& now) {
    if (was.kind != Kind::file || now.kind != Kind::file) {
        return now.kind != was.kind && now.kind != Kind::missing;
    }
    if (now.changed < was.changed) {
        return false;  // A power loss has brought back something still older.
    }
    return now.size != was.size || now.checksum != was.checksum ||
           (now.size > checked_bytes && now.inode == was.inode && now.modified != was.modified);
}

/// False for a folder that an overlay file system has in a lower layer, such as one from a
/// container's image. Nothing tells beforehand that it cannot be renamed.
bool rename_whole(Disk& disk, const std::string& from, const std::string& to) {
    try {
        rename_patiently(disk, from, to);
        return true;
    } catch (const ResourceError& error) {
        if (error.code() != EXDEV || disk.status(from).kind != Kind::folder) {
            throw;
        }
        return false;
    }
}

/// Durably moves such a folder entry by entry. It goes on where an earlier call stopped.
void move_in_pieces(Disk& disk, const std::string& from, const std::string& to) {
    if (const Status folder = disk.status(from); folder.kind == Kind::folder) {
        disk.make_folder(to, 0700);
        disk.sync_folder(parent_of(to));
        for (const auto& name : disk.list(from)) {
            if (!rename_whole(disk, join(from, name), join(to, name))) {
                move_in_pieces(disk, join(from, name), join(to, name));
            }
        }
        disk.set_attributes(to, {folder.mode, folder.owner, folder.group, from});
        disk.sync_folder(to);
        disk.remove(from);
    }
    disk.sync_folder(parent_of(from));
}

}  // namespace

Earlier describe(Disk& disk, const std::string& path, const Status& status) {
    if (status.kind != Kind::file) {
        return {status.kind};
    }
    std::string start(std::min(status.size, checked_bytes), '\0');
    try {
        const auto file = disk.open(path, Disk::Open::read);
        start.resize(file ? file->read(0, start) : 0);
    } catch (const ResourceError& error) {
        if (error.code() != EACCES) {
            throw;
        }
    }
    return {Kind::file,   status.size,     checksum(start),
            status.inode, status.modified, status.changed};
}

void rename_patiently(Disk& disk, const std::string& from, const std::string& to) {
    for (int tries = 1;; ++tries) {
        try {
            return disk.rename(from, to);
        } catch (const ResourceError& error) {
            if (tries == rename_tries || error.code() == EXDEV) {
                throw;
            }
        }
        std::this_thread::sleep_for(std::chrono::microseconds(250 << tries));
    }
}

void remove_tree(Disk& disk, const std::string& path) {
    if (disk.status(path).kind == Kind::folder) {
        for (const auto& name : disk.list(path)) {
            remove_tree(disk, join(path, name));
        }
    }
    disk.remove(path);
}

Applier::Applier(const Site& site, const Record& batch, bool resuming)
    : site_(site), disk_(site.disk), batch_(batch), resuming_(resuming) {
    for (const auto& change : batch.changes) {
        if (change.path.starts_with('/') && !site.allow_links_out) {
            throw ResourceError("an unfinished commit changes " + quote(change.path) +
                                    " outside the root, which needs the option allow_links_out",
                                EPERM);
        }
    }
}

bool Applier::has_takes() const {
    return !batch_.changes.empty() && batch_.changes.front().type != Change::Type::put;
}

void Applier::take() {
    std::set<std::string> folders;
    const auto sync = [&] {
        for (const auto& folder : folders) {
            disk_.sync_folder(folder);
        }
        disk_.sync_folder(site_.stage);
        folders.clear();
    };
    for (const auto& change : batch_.changes) {
        if (change.type == Change::Type::put) {
            continue;
        }
        // What leaves a folder must be out of it for good before the folder itself moves.
        const std::string path = site_.absolute(change.path);
        const auto inner = folders.lower_bound(path + "/");
        if (folders.contains(path) || (inner != folders.end() && is_within(*inner, path))) {
            sync();
        }
        const std::string slot = site_.slot(batch_.batch, change.slot);
        const std::string part = slot + ".part";
        if ((resuming_ && disk_.inode(part) != 0) ||
            ((!resuming_ || should_take(change)) && !rename_whole(disk_, path, slot))) {
            restore_parents(path);
            move_in_pieces(disk_, path, part);
            rename_patiently(disk_, part, slot);
        }
        folders.insert(parent_of(path));
    }
    sync();
}

void Applier::put() {
    for (const auto& change : batch_.changes) {
        if (change.type == Change::Type::put && (!resuming_ || should_put(change))) {
            rename_patiently(disk_, site_.slot(batch_.batch, change.slot),
                             site_.absolute(change.path));
        }
    }
    for (const auto& change : batch_.changes) {
        if (change.type == Change::Type::drop) {
            best_effort([&] { remove_tree(disk_, site_.slot(batch_.batch, change.slot)); });
        }
    }
}

bool Applier::should_take(const Change& change) {
    const std::string path = site_.absolute(change.path);
    if (disk_.inode(site_.slot(batch_.batch, change.slot)) != 0 || disk_.inode(path) == 0) {
        return false;
    }
    restore_parents(path);
    if (change.type == Change::Type::drop &&
        edited_since(change.earlier, describe(disk_, path, disk_.status(path)))) {
        note_edited(change, "it was not removed");
        return false;
    }
    return true;
}

bool Applier::should_put(const Change& change) {
    const std::string slot = site_.slot(batch_.batch, change.slot);
    const std::string path = site_.absolute(change.path);
    if (disk_.inode(slot) == 0) {
        return false;
    }
    restore_parents(path);
    const Earlier now = describe(disk_, path, disk_.status(path));
    if (!edited_since(change.earlier, now)) {
        return true;
    }
    if (now.kind == Kind::folder && disk_.status(slot).kind == Kind::folder &&
        disk_.list(slot).empty()) {
        disk_.remove(slot);  // Someone has made the same folder.
        return false;
    }
    const std::string kept = join(site_.state, "kept");
    const std::string copy = kept + slot.substr(site_.stage.size());
    if (disk_.make_folder(kept, 0700)) {
        disk_.set_attributes(kept, site_.state_attributes(Kind::folder, false));
    }
    disk_.sync_folder(site_.state);
    disk_.rename(slot, copy);
    disk_.sync_folder(kept);
    note_edited(change, "the committed version is kept as " + quote(site_.stored(copy)));
    return false;
}

/// Makes anew the folders that someone has removed, and follows no link that has replaced one.
void Applier::restore_parents(const std::string& path) {
    const std::string folder = parent_of(path);
    if (is_within(site_.root, folder)) {
        return;
    }
    restore_parents(folder);
    const Kind kind = disk_.status(folder).kind;
    if (kind == Kind::missing) {
        disk_.make_folder(folder, 0777);
        disk_.sync_folder(parent_of(folder));
    } else if (kind != Kind::folder) {
        fail("finish a commit in", folder, ENOTDIR);
    }
}

void Applier::note_edited(const Change& change, std::string_view consequence) {
    if (edited_++ == 0) {
        first_edited_ = quote(change.path) + " was changed while a commit to it was unfinished, " +
                        "and is left as it is: " + std::string(consequence);
    }
}

std::string Applier::warning() const {
    return edited_ > 1 ? first_edited_ + " (and so " + std::to_string(edited_ - 1) + " more)"
                       : first_edited_;
}

}  // namespace jtx::detail::files
