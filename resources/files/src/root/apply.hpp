#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "disk/site.hpp"
#include "log/evidence.hpp"
#include "log/ledger.hpp"

namespace jtx::detail::files {

/// The files that recovery itself has renamed into place, each with the time of change that it then
/// had. A later batch that replaces such a file would otherwise take that time for an edit.
using PutAgain = std::map<std::string, std::uint64_t>;

/// Carries out the changes of one committed batch. Each step can be repeated after a crash.
class Applier {
public:
    /// With `resuming`, some of it may be done, and people may have changed the targets since.
    /// It waits for files that other programs hold `until` that time.
    Applier(const Site& site, const OpenBatch& batch, bool resuming, Deadline until,
            PutAgain& put_again);

    [[nodiscard]] bool has_takes() const;
    /// Durably moves into their slots all that the batch takes or drops.
    void take();
    /// Moves the slots into place, without a sync, and deletes what was dropped.
    void put();
    /// Names the changes that could not be made as they were committed. Empty if there are none.
    [[nodiscard]] std::string warning() const;

private:
    [[nodiscard]] std::string slot_of(const Change& change) const;
    [[nodiscard]] std::string kept_name(const Change& change) const;
    [[nodiscard]] bool rename_whole(const std::string& from, const std::string& to);
    void move_in_pieces(const std::string& from, const std::string& to);
    void move(const std::string& from, const std::string& to);
    void sync_moves();

    void resume_take(const Change& change);
    void resume_put(const Change& change);
    [[nodiscard]] Edit edit_of(const Change& put, Earlier now);
    void stage_again(const Change& change, const std::string& model);
    void follow_new_permissions(const Change& change);
    [[nodiscard]] bool has_only_folders_above(const std::string& path) const;
    void make_folders_above(const std::string& path);
    std::string keep(const std::string& path, const Change& change);
    void warn(const Change& change, const std::string& what_happened);

    const Site& site_;
    Disk& disk_;
    const Record& batch_;
    bool copied_;
    bool undone_;
    bool resuming_;
    Deadline until_;
    PutAgain& put_again_;
    /// The renames out of the root that are not yet synced, each with its source and destination.
    std::vector<std::pair<std::string, std::string>> moves_;
    /// The folders that they lead out of.
    std::set<std::string> sources_;
    std::string first_warning_;
    std::size_t warnings_ = 0;
};

}  // namespace jtx::detail::files
