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

/// The renames that make the disk look like a view, with all that they put in place staged.
/// Making one throws whatever would stop a rename later. It needs the root's lock.
class Plan {
public:
    /// A change that one system call makes, and so needs no log. With no `to` it removes `from`.
    struct Single {
        std::string from;
        std::string to;
    };

    Plan(const Site& site, Staging& staging, View& view);

    [[nodiscard]] bool empty() const { return steps_.empty(); }
    [[nodiscard]] bool has_staged() const { return !staged_.empty(); }
    [[nodiscard]] std::optional<Single> single() const;
    /// The changes for the log, each with what is at its target now.
    [[nodiscard]] std::vector<Change> changes() const;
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
    };

    void find_moves(const Node& folder);
    void plan_folder(const Node& folder, const std::string& path,
                     std::optional<std::uint32_t> group);
    void plan_entry(const Node& node, const std::string& path, const std::string& home,
                    std::optional<std::uint32_t> group);
    std::uint64_t take(Change::Type type, const std::string& path);
    std::shared_ptr<Staged> stage(const Node& node, const std::string& path,
                                  const Attributes& attributes);
    [[nodiscard]] std::optional<std::uint32_t> inherited_group(const std::string& folder);

    void check_folder(const std::string& folder);
    void check_entry(const std::string& path);
    void check_tree(const std::string& path);

    const Site& site_;
    Staging& staging_;
    View& view_;
    const Status stage_;
    /// The origins of what is renamed.
    std::set<std::string> moved_;
    std::set<std::string> checked_folders_;
    std::vector<Step> steps_;
    std::vector<std::shared_ptr<Staged>> staged_;
};

}  // namespace jtx::detail::files
