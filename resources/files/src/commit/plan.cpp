#include "plan.hpp"

#include <algorithm>
#include <cerrno>
#include <utility>

#include "disk/names.hpp"
#include "log/evidence.hpp"

namespace jtx::detail::files {
namespace {

constexpr std::uint32_t sticky_bit = 01000;
/// The most that the log carries of one file, and of one batch.
constexpr std::uint64_t most_carried_file = 16384;
constexpr std::uint64_t most_carried_batch = 65536;

/// Where `folder` keeps an entry of that name on disk now. Empty for a new folder.
std::string home_of(const Node& folder, std::string_view name) {
    return folder.origin.empty() ? std::string() : join(folder.origin, name);
}

/// Whether the node is something on disk, with its bytes unchanged.
bool is_original(const Node& node) {
    return !node.origin.empty() && node.last_append == 0;
}

}  // namespace

bool are_small(const std::vector<std::shared_ptr<Staged>>& files) {
    std::uint64_t total = 0;
    return std::ranges::all_of(files, [&](const auto& file) {
        return file->size <= most_carried_file && (total += file->size) <= most_carried_batch;
    });
}

Plan::Plan(const Site& site, Staging& staging, View& view)
    : site_(site), staging_(staging), view_(view), root_(view.status(site.root)) {
    find_moves(view.top());
    plan_folder(view.top(), "/");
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

void Plan::plan_folder(const Node& folder, const std::string& path) {
    for (const auto& [name, node] : folder.children) {
        const std::string home = home_of(folder, name);
        const std::string target = join(path, name);
        if (!is_original(*node) || node->origin != home) {
            plan_entry(*node, target, home, view_.spelling(folder, name) != name);
        }
        plan_folder(*node, target);
    }
}

void Plan::plan_entry(const Node& node, const std::string& path, const std::string& home,
                      bool respelled) {
    staging_.check_deadline();
    respells_ |= respelled;
    Status old = home.empty() || respelled || moved_.contains(home) ? Status{} : view_.status(home);
    // Only a file or link can take another's place in one rename.
    if (old.kind != Kind::missing &&
        (node.kind == Kind::missing || node.kind == Kind::folder || old.kind == Kind::folder)) {
        take(Change::Type::drop, home);
        old = {};
    }
    if (node.kind == Kind::missing) {
        return;
    }
    if (path.size() > site_.traits.longest_path) {
        fail("create", path, ENAMETOOLONG);
    }
    if (old.kind != Kind::missing) {
        check_entry(home);
    } else if (!home.empty()) {
        check_folder(parent_of(home));
    }
    Step put{Change::Type::put, 0, path, node.kind, old.kind != Kind::missing ? home : ""};
    if (!is_original(node)) {
        put.made = &node;
    } else if (old.kind != Kind::missing && old.inode == view_.status(node.origin).inode) {
        // Renaming one hard link onto another would do nothing.
        take(Change::Type::drop, node.origin);
        return;
    } else {
        put.slot = take(Change::Type::take, node.origin);
    }
    steps_.push_back(std::move(put));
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

void Plan::stage() {
    for (Step& step : steps_) {
        if (step.made != nullptr) {
            staging_.check_deadline();
            step.staged = stage(*step.made, step.path);
            step.slot = step.staged->slot;
        }
    }
}

std::shared_ptr<Staged> Plan::stage(const Node& node, const std::string& path) {
    const Attributes& attributes = node.attributes;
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
    staged->size = content->copy_to(*staged->file);
    staging_.seal(staged, attributes);
    return staged;
}

void Plan::check_folder(const std::string& folder) {
    if (!checked_folders_.insert(folder).second) {
        return;
    }
    const Status& status = view_.status(folder);
    if (status.mount != root_.mount || status.device != root_.device) {
        throw ResourceError(quote(folder) + " is on another file system than the root", EXDEV);
    }
    if (const int code = status.pinned ? EPERM : site_.disk.change_refusal(folder); code != 0) {
        fail("change the folder", folder, code);
    }
}

void Plan::check_entry(const std::string& path) {
    check_folder(parent_of(path));
    const Status& folder = view_.status(parent_of(path));
    const Status& status = view_.status(path);
    if (status.mount != root_.mount) {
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

void Plan::check_puts() {
    for (const auto& step : steps_) {
        if (step.staged && site_.disk.inode(step.staged->path) == 0) {
            fail("find the staged copy of", site_.stored(step.path), ENOENT);
        }
        if (site_.has_plain_names() || step.type != Change::Type::put || !step.displaced.empty() ||
            is_portable_name(name_of(step.path))) {
            continue;
        }
        try {
            staging_.try_name(name_of(step.path));
        } catch (const ResourceError& error) {
            fail("create", site_.stored(step.path), error.code());
        }
    }
}

void Plan::wait_for_other_programs(Wait& wait) const {
    for (const auto& step : steps_) {
        const std::string& moved = step.type == Change::Type::put ? step.displaced : step.path;
        while (!moved.empty() && site_.disk.is_held(moved)) {
            wait.pause(quote(site_.stored(moved)) + ", which another program is using");
        }
    }
}

bool Plan::is_single() const {
    if (steps_.empty() || steps_.size() > 2 || respells_ || steps_.back().kind == Kind::folder) {
        return false;
    }
    // After a power loss, a file that moved between two folders can be in both.
    return steps_.size() == 1 || (steps_.front().type == Change::Type::take &&
                                  parent_of(steps_.front().path) == parent_of(steps_.back().path));
}

bool Plan::makes_nothing() const {
    return std::ranges::all_of(steps_, [](const Step& step) { return step.made == nullptr; });
}

bool Plan::relies_on_times() const {
    return std::ranges::any_of(steps_, [&](const Step& step) {
        return !step.displaced.empty() && !is_described_in_full(view_.status(step.displaced));
    });
}

Plan::Single Plan::single() const {
    const Step& first = steps_.front();
    if (first.type == Change::Type::put) {
        return {first.staged->path, first.path};
    }
    return {first.path, first.type == Change::Type::take ? steps_.back().path : ""};
}

std::vector<Change> Plan::paths() const {
    std::vector<Change> paths;
    paths.reserve(steps_.size());
    for (const auto& step : steps_) {
        paths.push_back({.path = site_.stored(step.path)});
    }
    return paths;
}

std::vector<Change> Plan::changes() const {
    const bool carries = may_carry();
    std::vector<Change> changes;
    changes.reserve(steps_.size());
    for (const auto& step : steps_) {
        Change& change =
            changes.emplace_back(Change{step.type, step.slot, site_.stored(step.path)});
        if (!step.displaced.empty()) {
            change.earlier =
                describe(site_.disk, step.displaced, view_.status(step.displaced), moved_);
        }
        if (carries && step.staged && step.staged->file) {
            const Permissions own = site_.disk.permissions(step.staged->path).value();
            change.carried = {own.mode, own.owner, own.group, std::string(step.staged->size, '\0')};
            if (step.staged->file->read(0, change.carried->bytes) != step.staged->size) {
                fail("read the staged copy of", change.path, EIO);
            }
        }
    }
    return changes;
}

bool Plan::may_carry() const {
    const auto unsynced = staging_.unsynced();
    const auto log =
        !unsynced.empty() && are_small(unsynced) ? site_.disk.permissions(site_.log) : std::nullopt;
    return log && std::ranges::all_of(steps_, [&](const Step& step) {
               // Once a folder moves, the paths on disk no longer tell who may reach a file.
               const bool moves_folder =
                   step.type == Change::Type::take && step.kind == Kind::folder;
               return !moves_folder &&
                      (!step.staged || !step.staged->file || may_carry(step, *log));
           });
}

/// Whether everyone who may read the log may read the file too, and whether the log could tell
/// recovery all of its attributes.
bool Plan::may_carry(const Step& put, const Permissions& log) const {
    const auto is_open = [&](const std::string& path, Kind kind) {
        const auto permissions = site_.disk.permissions(path);
        return permissions && is_open_to_readers_of(log, *permissions, kind);
    };
    const std::string& model = put.staged->attributes.model;
    if (!is_within(put.path, site_.root) || (!model.empty() && model != put.path) ||
        !is_open(put.staged->path, Kind::file)) {
        return false;
    }
    for (auto folder = parent_of(put.path); folder != site_.root; folder = parent_of(folder)) {
        const auto made = std::ranges::find_if(
            steps_, [&](const Step& step) { return step.staged && step.path == folder; });
        if (!is_open(made != steps_.end() ? made->staged->path : folder, Kind::folder)) {
            return false;
        }
    }
    return true;
}

std::size_t Plan::staged_count() const {
    return static_cast<std::size_t>(
        std::ranges::count_if(steps_, [](const Step& step) { return step.staged != nullptr; }));
}

void Plan::keep_staged() noexcept {
    for (const auto& step : steps_) {
        if (step.staged) {
            step.staged->keep();
        }
    }
}

}  // namespace jtx::detail::files
