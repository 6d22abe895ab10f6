#pragma once

#include <set>
#include <string>
#include <vector>

#include "disk/site.hpp"
#include "ledger.hpp"

// What the disk shows of the things that happened to a root behind the log's back: an edit by hand,
// a power loss, a copy.

namespace jtx::detail::files {

/// Describes what is at `path`, which has that `status`. For a folder, it skips the `left_out`
/// paths.
Earlier describe(Disk& disk, const std::string& path, const Status& status,
                 const std::set<std::string>& left_out = {});

/// Whether a description shows every edit of such a target, without the help of its times.
bool is_described_in_full(const Status& status);

enum class Edit {
    none,
    /// It looks the same, but it is too large to be compared in full, and someone has touched it.
    possible,
    certain,
};

/// Whether someone has edited a target between two descriptions of it. `copied` says that the root
/// was copied in between, which by itself gives every file new times.
Edit edit_between(const Earlier& was, const Earlier& now, bool copied);

/// Whether `path` is a file with exactly these bytes.
bool holds_bytes(Disk& disk, const std::string& path, const std::string& bytes);

struct Undone {
    /// The applied batches whose puts a power loss has undone, in log order. Each has only those of
    /// its puts that must be made again.
    std::vector<Record> batches{};
    /// Whether a slot is filled although its put must not be made again. After further commits to
    /// that path, nothing could tell so any more.
    bool stale_slots = false;
};

Undone find_undone(const Site& site, const Ledger& ledger);

/// A number that changes when a backup is unpacked over the root. That keeps the root's folders and
/// so its identity, but it replaces the log, or the lock file, or gives all files new times.
std::uint64_t stamp_of(const Site& site, std::uint64_t log_inode);

/// Whether a log of format 1, which does not say where it was written, is known to be a copy.
bool is_evidently_copied(const Site& site, const Ledger& ledger);

}  // namespace jtx::detail::files
