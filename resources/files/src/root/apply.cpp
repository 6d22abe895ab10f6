#include "apply.hpp"

#include <algorithm>
#include <cerrno>

#include <jtx/errors.hpp>

#include "support/platform/process.hpp"

namespace jtx::detail::files {
namespace {

constexpr const char* edited = "was changed while a commit to it was unfinished";

}  // namespace

Applier::Applier(const Site& site, const OpenBatch& batch, bool resuming, Deadline until,
                 PutAgain& put_again)
    : site_(site),
      disk_(site.disk),
      batch_(*batch.record),
      copied_(batch.copied),
      undone_(batch.undone),
      resuming_(resuming),
      until_(until),
      put_again_(put_again) {
    for (const auto& change : batch_.changes) {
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

std::string Applier::slot_of(const Change& change) const {
    return site_.slot(batch_.batch, change.slot);
}

std::string Applier::kept_name(const Change& change) const {
    return join(site_.kept, name_of(slot_of(change)));
}

void Applier::take() {
    for (const auto& change : batch_.changes) {
        // A log from another system can have names that cannot exist here.
        if (change.type == Change::Type::put || (resuming_ && !site_.can_name(change.path))) {
            continue;
        }
        // What leaves a folder must be out of it for good before the folder itself moves.
        const std::string path = site_.absolute(change.path);
        const auto inner = sources_.lower_bound(path + "/");
        if (sources_.contains(path) || (inner != sources_.end() && is_within(*inner, path))) {
            sync_moves();
        }
        if (resuming_) {
            resume_take(change);
        } else {
            move(path, slot_of(change));
        }
        sources_.insert(parent_of(path));
    }
    sync_moves();
}

/// False for a folder that an overlay file system has in a lower layer, such as one from a
/// container's image. Nothing tells beforehand that it cannot be renamed.
bool Applier::rename_whole(const std::string& from, const std::string& to) {
    try {
        rename_patiently(disk_, from, to, until_);
        return true;
    } catch (const ResourceError& error) {
        if (error.code() != EXDEV || disk_.status(from).kind != Kind::folder) {
            throw;
        }
        return false;
    }
}

/// Durably moves such a folder entry by entry. It goes on where an earlier call stopped.
void Applier::move_in_pieces(const std::string& from, const std::string& to) {
    if (const Status folder = disk_.status(from); folder.kind == Kind::folder) {
        disk_.make_folder(to, 0700);
        disk_.sync_folder(parent_of(to));
        for (const auto& name : disk_.list(from)) {
            if (!rename_whole(join(from, name), join(to, name))) {
                move_in_pieces(join(from, name), join(to, name));
            }
        }
        disk_.set_attributes(to, {folder.mode, folder.owner, folder.group, from});
        disk_.sync_folder(to);
        disk_.remove(from);
    }
    disk_.sync_folder(parent_of(from));
}

void Applier::move(const std::string& from, const std::string& to) {
    const std::string part = to + ".part";
    if ((!resuming_ || disk_.inode(part) == 0) && rename_whole(from, to)) {
        moves_.emplace_back(from, to);
    } else {
        move_in_pieces(from, part);
        rename_patiently(disk_, part, to, until_);
    }
}

void Applier::sync_moves() {
    try {
        disk_.sync_folder(site_.stage);
        for (const auto& folder : sources_) {
            disk_.sync_folder(folder);
        }
    } catch (const ResourceError&) {
        // A later sync would prove nothing about these renames, so the next try makes them anew.
        std::for_each(moves_.rbegin(), moves_.rend(), [&](const auto& one) {
            best_effort([&] { disk_.rename(one.second, one.first); });
        });
        throw;
    }
    moves_.clear();
    sources_.clear();
}

void Applier::put() {
    for (const auto& change : batch_.changes) {
        if (change.type != Change::Type::put) {
            continue;
        }
        try {
            if (resuming_) {
                resume_put(change);
            } else {
                rename_patiently(disk_, slot_of(change), site_.absolute(change.path), until_);
            }
        } catch (const ResourceError& error) {
            if (!resuming_ || !is_refused_name(error) || disk_.inode(slot_of(change)) == 0) {
                throw;
            }
            warn(change, "is a name that this disk refuses (" + error_text(error.code()) +
                             "): the committed version is kept as " +
                             keep(slot_of(change), change));
        }
    }
    for (const auto& change : batch_.changes) {
        if (change.type == Change::Type::drop) {
            best_effort([&] { remove_tree(disk_, slot_of(change)); });
        }
    }
}

void Applier::resume_take(const Change& change) {
    const std::string path = site_.absolute(change.path);
    const std::string slot = slot_of(change);
    if (!has_only_folders_above(path)) {
        if (disk_.inode(slot) == 0) {
            warn(change, std::string(edited) + ": a folder above it is no folder any more, so it " +
                             "was not moved or removed");
        }
        return;
    }
    if (disk_.inode(slot + ".part") != 0) {
        return move(path, slot);
    }
    if (disk_.inode(kept_name(change) + ".part") != 0) {
        keep(path, change);
        return;
    }
    const Status status = disk_.status(path);
    if (const std::uint64_t taken = disk_.inode(slot); taken != 0 || status.kind == Kind::missing) {
        if (taken != 0 && taken == status.inode) {
            disk_.remove(path);  // A power loss has left it under both names.
        }
        return;
    }
    const Edit edit = change.type == Change::Type::drop
                          ? edit_between(change.earlier, describe(disk_, path, status), copied_)
                          : Edit::none;
    if (edit == Edit::none) {
        move(path, slot);
    } else if (edit == Edit::possible) {
        keep(path, change);
    } else if (status.kind == Kind::folder && change.earlier.kind == Kind::folder) {
        // The log does not tell which of its entries are new, so all of them are kept.
        warn(change, std::string(edited) + ": instead of being deleted, the folder is kept as " +
                         keep(path, change));
    } else {
        warn(change, std::string(edited) + ", and is left as it is: it was not removed");
    }
}

void Applier::resume_put(const Change& change) {
    const std::string slot = slot_of(change);
    const std::string path = site_.absolute(change.path);
    if (!change.carried && disk_.inode(slot) == 0) {
        return;
    }
    if (!site_.can_name(change.path)) {
        if (change.carried) {
            stage_again(change, "");
        }
        fail("create", change.path, EINVAL);
    }
    const bool reachable = has_only_folders_above(path);
    const Status status = reachable ? disk_.status(path) : Status{};
    const Earlier now =
        status.kind == Kind::folder ? Earlier{Kind::folder} : describe(disk_, path, status);
    const Edit edit = reachable ? edit_of(change, now) : Edit::certain;

    const Status staged = disk_.status(slot);
    const bool same_folder =
        now.kind == Kind::folder && staged.kind == Kind::folder && disk_.list(slot).empty();
    const bool in_place = change.carried ? reachable && edit == Edit::certain &&
                                               holds_bytes(disk_, path, change.carried->bytes)
                                         : same_folder || staged.inode == status.inode;
    if (in_place) {
        return disk_.remove(slot);
    }
    if (change.carried) {
        stage_again(change, change.earlier.kind == Kind::file ? path : "");
    }
    if (edit == Edit::certain) {
        return warn(change, std::string(edited) + ", and is left as it is: the committed " +
                                "version is kept as " + keep(slot, change));
    }
    if (now.kind == Kind::file && !copied_ && now.changed > change.earlier.changed) {
        follow_new_permissions(change);
    }
    if (edit == Edit::possible) {
        keep(path, change);
    }
    make_folders_above(path);
    rename_patiently(disk_, slot, path, until_);
    if (undone_ && !is_described_in_full(staged)) {
        put_again_[change.path] = disk_.status(path).changed;
    }
}

Edit Applier::edit_of(const Change& put, Earlier now) {
    if (const auto own = put_again_.extract(put.path); own && own.mapped() == now.changed) {
        now.changed = put.earlier.changed;
    }
    return edit_between(put.earlier, now, copied_);
}

/// The staged copy of a carried file may be missing or torn, or a sync of it may have failed.
/// The new copy gets the extended attributes of the file `model`, if that is not empty.
void Applier::stage_again(const Change& change, const std::string& model) {
    const CarriedFile& carried = *change.carried;
    const std::string slot = slot_of(change);
    disk_.remove(slot);
    const auto file = disk_.create(slot, 0600);
    file->write(0, carried.bytes);
    disk_.set_attributes(slot, {carried.mode, carried.owner, carried.group, model, AccessList()});
    file->sync();
    disk_.sync_new_names(site_.stage);
}

/// A written file inherits from the one that it replaces, as that one is now.
void Applier::follow_new_permissions(const Change& change) {
    const std::string slot = slot_of(change);
    const std::string path = site_.absolute(change.path);
    const auto wanted = disk_.permissions(path);
    const auto is_renamed = [&] {
        return std::ranges::count(batch_.changes, change.slot, &Change::slot) > 1;
    };
    if (wanted && wanted != disk_.permissions(slot) && !is_renamed() &&
        disk_.status(slot).kind == Kind::file) {
        disk_.set_attributes(slot, {.mode = 0600});
        const auto file = disk_.open(slot, Disk::Open::read);
        disk_.set_attributes(slot, {wanted->mode, wanted->owner, wanted->group, path});
        file->sync();
    }
}

/// False if someone has put a file or a link in the place of a folder. Such a link is not followed.
bool Applier::has_only_folders_above(const std::string& path) const {
    const std::string folder = parent_of(path);
    if (is_within(site_.root, folder)) {
        return true;
    }
    if (!has_only_folders_above(folder)) {
        return false;
    }
    const Kind kind = disk_.status(folder).kind;
    return kind == Kind::folder || kind == Kind::missing;
}

/// Makes anew the folders that someone has removed.
void Applier::make_folders_above(const std::string& path) {
    if (const std::string folder = parent_of(path); disk_.inode(folder) == 0) {
        make_folders_above(folder);
        disk_.make_folder(folder, 0777);
        disk_.sync_folder(parent_of(folder));
    }
}

/// Durably moves `path` to the folder of kept things, and returns its name there for a message.
std::string Applier::keep(const std::string& path, const Change& change) {
    if (disk_.make_folder(site_.kept, 0700)) {
        site_.share(site_.kept, Kind::folder, OpenTo::writers);
    }
    disk_.sync_folder(site_.state);
    const std::string part = kept_name(change) + ".part";
    std::string name = kept_name(change);
    while (disk_.inode(name) != 0) {
        name += '+';
    }
    if (disk_.inode(part) != 0 || !rename_whole(path, name)) {
        move_in_pieces(path, part);
        rename_patiently(disk_, part, name, until_);
    }
    disk_.sync_folder(site_.kept);
    disk_.sync_folder(parent_of(path));
    return quote(site_.stored(name));
}

void Applier::warn(const Change& change, const std::string& what_happened) {
    if (warnings_++ == 0) {
        first_warning_ = quote(change.path) + " " + what_happened;
    }
}

std::string Applier::warning() const {
    return warnings_ > 1 ? first_warning_ + " (and " + std::to_string(warnings_ - 1) +
                               " more of its changes could not be made as committed)"
                         : first_warning_;
}

}  // namespace jtx::detail::files
