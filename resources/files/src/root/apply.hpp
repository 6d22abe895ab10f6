#pragma once

#include <cstddef>
#include <string>
#include <vector>

#include "log/log_format.hpp"
#include "disk/paths.hpp"

namespace jtx::detail::files {

/// Describes what is at `path` now, for Change::earlier.
Earlier describe(Disk& disk, const std::string& path, const Status& status);
/// Renames, and tries again a few times if that fails.
void rename_patiently(Disk& disk, const std::string& from, const std::string& to);
/// Removes a file or a tree, if it is there.
void remove_tree(Disk& disk, const std::string& path);

/// Carries out the changes of one committed batch. Whether a slot is filled tells whether its
/// rename has happened, so each step can be repeated after a crash.
class Applier {
public:
    /// With `resuming`, some of it may be done, and people may have changed the targets since.
    Applier(const Site& site, const Record& batch, bool resuming);

    [[nodiscard]] bool has_takes() const;
    /// Durably moves into their slots all that the batch takes or drops.
    void take();
    /// Moves the slots into place, without a sync, and deletes what was dropped.
    void put();
    /// Names the targets that were left alone because someone had changed them. Empty if none.
    [[nodiscard]] std::string warning() const;

private:
    [[nodiscard]] bool should_take(const Change& change);
    [[nodiscard]] bool should_put(const Change& change);
    void restore_parents(const std::string& path);
    void note_edited(const Change& change, std::string_view consequence);

    const Site& site_;
    Disk& disk_;
    const Record& batch_;
    bool resuming_;
    std::string first_edited_;
    std::size_t edited_ = 0;
};

}  // namespace jtx::detail::files
