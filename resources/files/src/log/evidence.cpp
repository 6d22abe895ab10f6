#include "evidence.hpp"

#include <algorithm>
#include <cerrno>
#include <map>

#include "support/stable_hash.hpp"

namespace jtx::detail::files {
namespace {

/// A file's checksum covers only so much, so that replacing a large file stays cheap.
constexpr std::uint64_t checked_bytes = 16384;

/// Nothing if the file is gone, or if this user may not read it.
std::optional<std::string> first_bytes(Disk& disk, const std::string& path, std::uint64_t count) {
    try {
        if (const auto file = disk.open(path, Disk::Open::read)) {
            std::string bytes(count, '\0');
            bytes.resize(file->read(0, bytes));
            return bytes;
        }
    } catch (const ResourceError& error) {
        if (error.code() != EACCES) {
            throw;
        }
    }
    return std::nullopt;
}

/// The sums do not depend on the order of the entries. They leave out the times of folders, which
/// the commit itself changes when it moves something out.
void add_entries(Disk& disk, const std::string& top, const std::string& folder,
                 const std::set<std::string>& left_out, Earlier& sums) {
    for (const auto& name : disk.list(folder)) {
        const std::string path = join(folder, name);
        if (left_out.contains(path)) {
            continue;
        }
        const Status status = disk.status(path);
        const bool is_folder = status.kind == Kind::folder;
        sums.size += 1;
        sums.checksum += checksum(path.substr(top.size()) + "/" +
                                  (is_folder ? "" : std::to_string(status.size)));
        if (is_folder) {
            add_entries(disk, top, path, left_out, sums);
        } else {
            sums.modified += status.modified;
            sums.changed += status.changed;
        }
    }
}

}  // namespace

Earlier describe(Disk& disk, const std::string& path, const Status& status,
                 const std::set<std::string>& left_out) {
    if (status.kind == Kind::file) {
        const auto start = first_bytes(disk, path, std::min(status.size, checked_bytes));
        return {
            Kind::file,      true,          status.size, checksum(start.value_or("")), status.inode,
            status.modified, status.changed};
    }
    Earlier now{status.kind, status.kind == Kind::folder || status.kind == Kind::link};
    if (status.kind == Kind::folder) {
        add_entries(disk, path, path, left_out, now);
    } else if (status.kind == Kind::link) {
        now.checksum = checksum(disk.read_link(path));
    }
    return now;
}

bool is_described_in_full(const Status& status) {
    return status.kind != Kind::folder && status.size <= checked_bytes;
}

Edit edit_between(const Earlier& was, const Earlier& now, bool copied) {
    if (now.kind != was.kind) {
        return now.kind == Kind::missing ? Edit::none : Edit::certain;
    }
    if (!was.described) {
        return now.kind == Kind::folder && now.size != 0 ? Edit::possible : Edit::none;
    }
    const bool differs = now.size != was.size || now.checksum != was.checksum;
    if (now.kind == Kind::file && now.changed < was.changed) {
        // A power loss has brought back a still older version, unless another clock set the time.
        return differs && copied ? Edit::possible : Edit::none;
    }
    if (differs) {
        return Edit::certain;
    }
    // A file that cannot be read has the checksum 0.
    if (now.kind == Kind::file && now.size <= checked_bytes &&
        (now.checksum != 0 || now.size == 0)) {
        return Edit::none;
    }
    if (now.modified != was.modified) {
        return copied ? Edit::possible : Edit::certain;
    }
    return copied || now.changed == was.changed ? Edit::none : Edit::possible;
}

bool holds_bytes(Disk& disk, const std::string& path, const std::string& bytes) {
    const Status status = disk.status(path);
    return status.kind == Kind::file && status.size == bytes.size() &&
           first_bytes(disk, path, status.size) == bytes;
}

// A slot that is filled does not prove that its put must be made again. Where a later commit has
// replaced the file, btrfs brings the slot back, and the put would undo that commit.
Undone find_undone(const Site& site, const Ledger& ledger) {
    std::map<std::string, const CarriedFile*> carried_later;
    for (const auto& [name, batch] : ledger.open) {
        for (const Change& change : batch.record->changes) {
            if (change.carried) {
                carried_later[change.path] = &*change.carried;
            }
        }
    }
    // The power loss may have taken the `applied` record of such a later commit.
    const auto is_replaced_unrecorded = [&](const Change& put) {
        const auto later = carried_later.find(put.path);
        if (later == carried_later.end()) {
            return false;
        }
        const std::string& bytes = later->second->bytes;
        const bool as_before = put.earlier.kind == Kind::file && put.earlier.size == bytes.size() &&
                               put.earlier.checksum == checksum(bytes);
        return !as_before && holds_bytes(site.disk, site.absolute(put.path), bytes);
    };

    Undone undone;
    std::set<std::string> replaced;
    for (auto batch = ledger.applied.rbegin(); batch != ledger.applied.rend(); ++batch) {
        Record rest = *batch->record;
        std::erase_if(rest.changes, [&](const Change& change) {
            if (change.type != Change::Type::put) {
                return false;
            }
            // The slot can also be a second name of the file that was put.
            const std::uint64_t staged = site.disk.inode(site.slot(rest.batch, change.slot));
            if (staged == 0 || staged == site.disk.inode(site.absolute(change.path)) ||
                is_replaced_unrecorded(change)) {
                replaced.insert(change.path);
            }
            undone.stale_slots |= staged != 0 && replaced.contains(change.path);
            return replaced.contains(change.path);
        });
        if (std::ranges::count(rest.changes, Change::Type::put, &Change::type) != 0) {
            undone.batches.insert(undone.batches.begin(), std::move(rest));
        }
    }
    return undone;
}

// Nothing ever writes to the lock file. A new file can get the inode of the one that it replaces,
// but not its time of birth.
std::uint64_t stamp_of(const Site& site, std::uint64_t log_inode) {
    const FileIdentity lock = site.disk.identity(site.lock).value_or(FileIdentity());
    return stable_hash(std::to_string(log_inode) + " " + std::to_string(lock.born) + " " +
                       std::to_string(site.disk.status(site.lock).modified));
}

bool is_evidently_copied(const Site& site, const Ledger& ledger) {
    // In the original, the folder is older than the last write to the log in it.
    if (site.disk.identity(site.state).value_or(FileIdentity()).born >
        site.disk.status(site.log).modified) {
        return true;
    }
    for (const auto& [name, batch] : ledger.open) {
        for (const Change& change : batch.record->changes) {
            if (batch.committed || change.earlier.kind != Kind::file ||
                !site.can_name(change.path)) {
                continue;
            }
            const std::string path = site.absolute(change.path);
            const Earlier now = describe(site.disk, path, site.disk.status(path));
            if (now.kind == Kind::file && now.inode != change.earlier.inode &&
                now.size == change.earlier.size && now.checksum == change.earlier.checksum) {
                return true;
            }
        }
    }
    return false;
}

}  // namespace jtx::detail::files
