#include "commit/plan.hpp"

#include <algorithm>
#include <cerrno>
#include <utility>

#include "root/apply.hpp"

namespace jtx::detail::files {
namespace {

constexpr std::uint32_t sticky_bit = 01000;
constexpr std::uint32_t set_group_bit = 02000;

/// Where `folder` keeps an entry of that name on disk now. Empty for a new folder.
std::string home_of(const Node& folder, std::string_view name) {
    return folder.origin.empty() ? std::string() : join(folder.origin, name);
}

/// Whether the node is something on disk, with its bytes unchanged.
bool is_original(const Node& node) {
    return !node.origin.empty() && node.last_append == 0;
}

}  // namespace

Plan::Plan(const Site& site, Staging& staging, View& view)
    : site_(site), staging_(staging), view_(view), stage_(site.disk.status(site.stage)) {
    find_moves(view.top());
    plan_folder(view.top(), "/", std::nullopt);
    // A folder is taken after what is in it, and put before.
    std::ranges::sort(steps_, [](const Step& one, const Step& other) {
        if ((one.type == Change::Type::put) != (other.type == Change::Type::put)) {
            return other.type == Change::Type::put;
        }
        return one.type == Change::Type::put ? one.path < other.path : one.path > other.path;
    });
    for (const auto& step : steps_) {
        view.footprint().add_written(site.stored(step.path));
    }
}

void Plan::find_moves(const Node& folder) {
    for (const auto& [name, node] : folder.children) {
        if (is_original(*node) && node->origin != home_of(folder, name)) {
            moved_.insert(node->origin);
        }
        find_moves(*node);
    }
}

void Plan::plan_folder(const Node& folder, const std::string& path,
                       std::optional<std::uint32_t> group) {
    for (const auto& [name, node] : folder.children) {
        const std::string home = home_of(folder, name);
        const std::string target = join(path, name);
        if (!is_original(*node) || node->origin != home) {
            if (!home.empty()) {
                group = inherited_group(folder.origin);
            }
            plan_entry(*node, target, home, group);
        }
        plan_folder(*node, target, group);
    }
}

void Plan::plan_entry(const Node& node, const std::string& path, const std::string& home,
                      std::optional<std::uint32_t> group) {
    staging_.check_deadline();
    Status old = home.empty() || moved_.contains(home) ? Status{} : view_.status(home);
    // Only a file or link can take another's place in one rename.
    if (old.kind != Kind::missing &&
        (node.kind == Kind::missing || node.kind == Kind::folder || old.kind == Kind::folder)) {
        take(Change::Type::drop, home);
        old = {};
    }
    if (node.kind == Kind::missing) {
        return;
    }
    if (path.size() > longest_path) {
        fail("create", path, ENAMETOOLONG);
    }
    if (old.kind != Kind::missing) {
        check_entry(home);
    } else if (!home.empty()) {
        check_folder(parent_of(home));
    }
    std::uint64_t slot = 0;
    if (!is_original(node)) {
        Attributes attributes = node.attributes;
        attributes.group = attributes.group ? attributes.group : group;
        slot = staged_.emplace_back(stage(node, path, attributes))->slot;
    } else if (old.kind != Kind::missing && old.inode == view_.status(node.origin).inode) {
        take(Change::Type::drop,
             node.origin);  // Renaming one hard link onto another would do nothing.
        return;
    } else {
        slot = take(Change::Type::take, node.origin);
    }
    steps_.push_back(
        {Change::Type::put, slot, path, node.kind, old.kind != Kind::missing ? home : ""});
}

std::uint64_t Plan::take(Change::Type type, const std::string& path) {
    const Kind kind = view_.status(path).kind;
    check_entry(path);
    if (kind == Kind::folder) {
        check_folder(path);  // Moving a folder rewrites its entry "..".
        if (type == Change::Type::drop) {
            check_tree(path);
        }
    }
    steps_.push_back(
        {type, staging_.new_slot(), path, kind, type == Change::Type::drop ? path : ""});
    return steps_.back().slot;
}

std::shared_ptr<Staged> Plan::stage(const Node& node, const std::string& path,
                                    const Attributes& attributes) {
    if (node.kind == Kind::folder) {
        return staging_.create_folder(attributes);
    }
    if (node.kind == Kind::link) {
        return staging_.create_link(node.target);
    }
    if (node.slot != 0 && !node.staged) {
        throw Conflict("the links that lead to " + quote(site_.stored(path)) + " have changed");
    }
    if (node.last_append == 0) {
        if (site_.disk.inode(node.staged->path) == 0) {
            fail("find the staged copy of", site_.stored(path), ENOENT);
        }
        if (attributes != node.staged->attributes) {
            staging_.seal(node.staged, attributes);
        }
        return node.staged;
    }
    Status origin;
    const auto content = view_.open(node, origin);
    if (!content) {
        throw Conflict(quote(site_.stored(path)) + " was removed during the commit");
    }
    auto staged = staging_.create_file(attributes);
    content->copy_to(*staged->file);
    staging_.seal(staged, attributes);
    return staged;
}

/// The group that `folder` gives to what is made in it, which the staging folder would not.
std::optional<std::uint32_t> Plan::inherited_group(const std::string& folder) {
    const Status& status = view_.status(folder);
    return (status.mode & set_group_bit) != 0 ? std::optional(status.group) : std::nullopt;
}

void Plan::check_folder(const std::string& folder) {
    if (!checked_folders_.insert(folder).second) {
        return;
    }
    const Status& status = view_.status(folder);
    if (status.mount != stage_.mount || status.device != stage_.device) {
        throw ResourceError(quote(folder) + " is on another file system than the root", EXDEV);
    }
    if (status.pinned || !site_.disk.may_change(folder)) {
        fail("change the folder", folder, status.pinned ? EPERM : EACCES);
    }
}

void Plan::check_entry(const std::string& path) {
    check_folder(parent_of(path));
    const Status& folder = view_.status(parent_of(path));
    const Status& status = view_.status(path);
    if (status.mount != stage_.mount) {
        fail("replace or remove the mount point", path, EBUSY);
    }
    if (status.pinned || ((folder.mode & sticky_bit) != 0 && !site_.disk.acts_as(status.owner) &&
                          !site_.disk.acts_as(folder.owner))) {
        fail("replace or remove", path, EPERM);
    }
}

void Plan::check_tree(const std::string& path) {
    for (const auto& name : site_.disk.list(path)) {
        const std::string entry = join(path, name);
        check_entry(entry);
        if (view_.status(entry).kind == Kind::folder && !moved_.contains(entry)) {
            check_tree(entry);
        }
    }
}

std::optional<Plan::Single> Plan::single() const {
    if (steps_.empty() || steps_.size() > 2 || steps_.back().kind == Kind::folder) {
        return std::nullopt;
    }
    const Step& first = steps_.front();
    if (steps_.size() == 2) {
        return first.type == Change::Type::take
                   ? std::optional(Single{first.path, steps_.back().path})
                   : std::nullopt;
    }
    return first.type == Change::Type::drop ? Single{first.path, ""}
                                            : Single{staged_.front()->path, first.path};
}

std::vector<Change> Plan::changes() const {
    std::vector<Change> changes;
    changes.reserve(steps_.size());
    for (const auto& step : steps_) {
        changes.push_back({step.type, step.slot, site_.stored(step.path),
                           step.displaced.empty() ? Earlier{}
                                                  : describe(site_.disk, step.displaced,
                                                             view_.status(step.displaced))});
    }
    return changes;
}

void Plan::keep_staged() noexcept {
    for (const auto& staged : staged_) {
        staged->keep();
    }
}

}  // namespace jtx::detail::files
