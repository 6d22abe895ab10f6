#pragma once

#include <memory>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "log/log_format.hpp"
#include "transaction/staging.hpp"
#include "transaction/view.hpp"

namespace jtx::detail::files {

/// Whether the files are so small that the log could carry them.
bool are_small(const std::vector<std::shared_ptr<Staged>>& files);

/// The renames that make the disk look like a view. Making one needs the root's lock, and throws
/// whatever would stop a rename later. The rest needs only that its paths are held.
class Plan {
public:
    /// A change that one system call makes, and so needs no recovery. With no `to` it removes
    /// `from`.
    struct Single {
        std::string from;
        std::string to;
    };

    Plan(const Site& site, Staging& staging, View& view);

    [[nodiscard]] bool empty() const { return steps_.empty(); }
    /// Whether one system call in one folder makes all of it.
    [[nodiscard]] bool is_single() const;
    /// Whether it only moves and removes what is on the disk.
    [[nodiscard]] bool makes_nothing() const;
    [[nodiscard]] bool has_takes() const {
        return !empty() && steps_.front().type != Change::Type::put;
    }
    /// Whether recovery would need the times of something that it displaces to notice an edit.
    [[nodiscard]] bool relies_on_times() const;
    /// The paths that it changes, for a `hold` record.
    [[nodiscard]] std::vector<Change> paths() const;

    /// Stages what the transaction's operations have not: folders, links and appended files.
    void stage();
    /// Throws if something staged is gone, or if the disk would refuse a new name.
    void check_puts();
    /// Waits until nobody has a file open in a way that would stop one of the renames.
    void wait_for_other_programs(Wait& wait) const;

    // These come after `stage`.

    [[nodiscard]] Single single() const;
    /// The changes for the log, each with what is at its target now. They carry either all the
    /// staged files that are not yet synced, or none.
    [[nodiscard]] std::vector<Change> changes() const;
    /// How many files, folders and links it has staged.
    [[nodiscard]] std::size_t staged_count() const;
    /// Hands the staged files over to the commit.
    void keep_staged() noexcept;

private:
    struct Step {
        Change::Type type;
        std::uint64_t slot;
        std::string path;
        Kind kind;
        /// Where what the step removes or replaces lies now. Empty if there is nothing.
        std::string displaced{};
        /// What it puts, if that is not something which was on disk before.
        const Node* made = nullptr;
        std::shared_ptr<Staged> staged{};
    };

    void find_moves(const Node& folder);
    void plan_folder(const Node& folder, const std::string& path);
    void plan_entry(const Node& node, const std::string& path, const std::string& home,
                    bool respelled);
    std::uint64_t take(Change::Type type, const std::string& path);
    std::shared_ptr<Staged> stage(const Node& node, const std::string& path);
    [[nodiscard]] bool may_carry() const;
    [[nodiscard]] bool may_carry(const Step& put, const Permissions& log) const;

    void check_folder(const std::string& folder);
    void check_entry(const std::string& path);
    void check_tree(const std::string& path);

    const Site& site_;
    Staging& staging_;
    View& view_;
    const Status root_;
    /// The origins of what is renamed.
    std::set<std::string> moved_;
    std::set<std::string> checked_folders_;
    /// Whether a name changes only in case, which one rename does not achieve on every disk.
    bool respells_ = false;
    std::vector<Step> steps_;
};

}  // namespace jtx::detail::files
