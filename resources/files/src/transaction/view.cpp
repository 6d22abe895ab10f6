#include "view.hpp"

#include <algorithm>
#include <cerrno>
#include <utility>

namespace jtx::detail::files {
namespace {

constexpr int most_links = 40;

std::shared_ptr<Node> make_node(Node node) {
    return std::make_shared<Node>(std::move(node));
}

[[noreturn]] void forbid(const std::string& path, std::string_view reason) {
    throw UsageError("the path " + quote(path) + " " + std::string(reason));
}

void descend(Place& place, std::string_view name, std::shared_ptr<Node> node) {
    place.path = join(place.path, name);
    place.steps.push_back({std::string(name), std::move(node)});
}

void ascend(Place& place) {
    if (place.steps.size() > 1) {
        place.steps.pop_back();
        place.path = parent_of(place.path);
    }
}

}  // namespace

View::View(const Site& site, Staging& staging) : site_(site), staging_(staging) {
    root_.path = "/";
    root_.steps.push_back({"", make_node({Kind::folder, root_.path})});
    for (const auto name : split(site.root, '/')) {
        if (!name.empty()) {
            auto folder = make_node({Kind::folder, join(root_.path, name)});
            root_.steps.back().node->children.emplace(name, folder);
            descend(root_, name, std::move(folder));
        }
    }
}

Place View::find(const std::string& path, LastLink last) {
    if (path.find('\0') != path.npos) {
        forbid(path, "holds a zero byte");
    }
    if (path.starts_with('/')) {
        forbid(path, "is absolute; paths are relative to the root");
    }
    Place place = root_;
    place.given = path;
    int links = 0;
    // "link/" names the link, as "folder/" names the folder.
    walk(place, std::string_view(path).substr(0, path.find_last_not_of('/') + 1), last, true,
         links);
    return place;
}

void View::walk(Place& place, std::string_view path, LastLink last, bool from_user, int& links) {
    const auto parts = split(path, '/');
    for (const auto& name : parts) {
        place.blocked |= place.kind() != Kind::folder && place.kind() != Kind::missing;
        if (name == "..") {
            if (from_user && (place.path == site_.root || !is_within(place.path, site_.root))) {
                forbid(place.given, "leaves the root");
            }
            ascend(place);
        } else if (!name.empty() && name != ".") {
            check_name(place, name);
            auto [listed, node] = entry(place.node(), std::string(name));
            descend(place, listed, std::move(node));
        }
        if (place.kind() == Kind::link && (&name != &parts.back() || last == LastLink::follow)) {
            if (++links > most_links) {
                throw Refusal("follow", place.given, ELOOP);
            }
            const std::string target = link_target(place.node());
            do {
                ascend(place);
            } while (target.starts_with('/') && place.steps.size() > 1);
            walk(place, target, LastLink::follow, false, links);
            if (from_user && !site_.allow_links_out && !is_within(place.path, site_.root)) {
                forbid(place.given, "leaves the root through a symbolic link");
            }
        }
    }
}

void View::check_name(const Place& folder, std::string_view name) const {
    const DiskTraits& traits = site_.traits;
    if (name.size() > traits.longest_name ||
        folder.path.size() + name.size() >= traits.longest_path) {
        throw Refusal("use", folder.given, ENAMETOOLONG);
    }
    // The first name of an absolute link's target is that of a drive.
    if (traits.windows_names && folder.steps.size() > 1 && !is_windows_name(name)) {
        throw Refusal(
            "cannot use " + quote(folder.given) + ": Windows cannot store the name " + quote(name),
            EINVAL);
    }
    if (site_.is_state(join(folder.path, name))) {
        forbid(folder.given, "names jtx's own state");
    }
}

/// What `folder` has under any spelling of `name`, and the spelling that it has or would get.
Place::Step View::entry(const Node& folder, const std::string& name) {
    const auto& changed = folder.children;
    if (site_.has_plain_names() || changed.empty()) {
        const std::string listed = changed.contains(name) ? name : spelling(folder, name);
        return {listed, child(folder, listed)};
    }
    if (const auto own = changed.find(name); own != changed.end() && own->second->exists()) {
        return {name, own->second};
    }
    auto names = changed_names_.of(name, [&](const std::string& tried) -> std::uint64_t {
        try {
            return staging_.try_name(tried);
        } catch (const ResourceError& error) {
            if (!is_refused_name(error)) {
                throw;
            }
            return std::hash<std::string>{}(tried);  // It is a spelling of no other name.
        }
    });
    const std::string listed = spelling(folder, name);
    names.insert(names.end(), {name, listed});
    std::shared_ptr<Node> removed;
    for (const auto& other : names) {
        if (const auto found = changed.find(other); found != changed.end()) {
            if (found->second->exists()) {
                return {other, found->second};
            }
            removed = found->second;
        }
    }
    return removed ? Place::Step{name, removed} : Place::Step{listed, child(folder, listed)};
}

const Status& View::status(const std::string& path) {
    auto found = statuses_.find(path);
    if (found == statuses_.end()) {
        footprint_.read.insert(site_.stored(path));
        found = statuses_.emplace(path, site_.disk.status(path)).first;
    }
    return found->second;
}

std::string View::spelling(const Node& folder, std::string_view name) {
    const std::uint64_t inode = folder.kind == Kind::folder && !folder.origin.empty()
                                    ? status(join(folder.origin, name)).inode
                                    : 0;
    return inode != 0
               ? listed_name(site_.disk, join(folder.origin, name), inode, site_.has_plain_names())
               : std::string(name);
}

std::shared_ptr<Node> View::child(const Node& folder, std::string_view name) {
    if (const auto found = folder.children.find(name); found != folder.children.end()) {
        return found->second;
    }
    if (folder.kind != Kind::folder || folder.origin.empty()) {
        return make_node({});
    }
    std::string origin = join(folder.origin, name);
    const Kind kind = status(origin).kind;
    return make_node({kind, kind == Kind::missing ? std::string() : std::move(origin)});
}

std::vector<std::string> View::names(const Node& folder) {
    std::vector<std::string> names;
    if (!folder.origin.empty()) {
        footprint_.read.insert(site_.stored(folder.origin) + "/");
        names = site_.disk.list(folder.origin);
    }
    std::erase_if(names, [&](const std::string& name) {
        return folder.children.contains(name) || site_.is_state(join(folder.origin, name));
    });
    for (const auto& [name, node] : folder.children) {
        if (node->kind != Kind::missing) {
            names.push_back(name);
        }
    }
    std::ranges::sort(names);
    return names;
}

std::string View::link_target(const Node& link) {
    return link.origin.empty() ? link.target : site_.disk.read_link(link.origin);
}

std::optional<Content> View::open(const Node& file, Status& origin) {
    Content content(staging_);
    if (file.staged || !file.origin.empty()) {
        const std::string& path = file.staged ? file.staged->path : file.origin;
        if (!file.staged) {
            footprint_.read.insert(site_.stored(path));
        }
        std::shared_ptr<File> base = site_.disk.open(path, Disk::Open::read);
        const Status found = base ? base->status() : Status{};
        if (found.kind != Kind::file) {
            return std::nullopt;
        }
        content.add_whole(std::move(base), found, path);
        origin = file.staged ? Status{} : found;
    }
    std::vector<Extent> extents;
    for (auto at = file.last_append; at != 0; at = appends_[at - 1].previous) {
        extents.push_back(appends_[at - 1].extent);
    }
    for (auto extent = extents.rbegin(); extent != extents.rend(); ++extent) {
        content.add(staging_.appended(), *extent);
    }
    return content;
}

std::uint64_t View::size(const Node& file) {
    return (file.origin.empty() ? file.staged_size : status(file.origin).size) +
           (file.last_append != 0 ? appends_[file.last_append - 1].total : 0);
}

Attributes View::heritage(const Node& node) {
    if (node.origin.empty() || status(node.origin).kind == Kind::missing) {
        return node.attributes;
    }
    const Status& found = status(node.origin);
    return {found.mode, found.owner, found.group, node.origin};
}

Attributes View::attributes_at(const Place& place, const Attributes& fresh) {
    return place.kind() == Kind::file ? heritage(place.node())
                                      : inherited(place, Kind::file, fresh);
}

/// New folders pass on what they inherit, so the last folder that is on disk decides.
Attributes View::inherited(const Place& place, Kind kind, const Attributes& own) {
    const auto folder = std::find_if(place.steps.rbegin() + 1, place.steps.rend(),
                                     [](const auto& step) { return !step.node->origin.empty(); });
    const std::string& origin = folder->node->origin;
    auto known = default_lists_.find(origin);
    if (known == default_lists_.end()) {
        known = default_lists_.emplace(origin, site_.disk.default_list(origin)).first;
    }
    return inherit(own, kind, status(origin), known->second);
}

void View::check_writable(const Place& place) const {
    if (place.given.empty()) {
        forbid(place.given, "is empty");
    }
    if (place.blocked) {
        throw Refusal("write", place.given, ENOTDIR);
    }
    if (place.kind() == Kind::folder || place.given.ends_with('/') || place.given.ends_with("/.")) {
        throw Refusal("write", place.given, EISDIR);
    }
    if (place.kind() == Kind::special) {
        throw Refusal("write the special file", place.given, EINVAL);
    }
}

void View::check_movable(const Place& place) const {
    if (is_within(site_.root, place.path)) {
        forbid(place.given, "names the root, which cannot be removed or replaced");
    }
    const std::string_view given = place.given;
    if (const auto last = split(given.substr(0, given.find_last_not_of('/') + 1), '/').back();
        last == "." || last == "..") {
        forbid(place.given, "must end in a name");
    }
}

void View::write(const std::string& path, Node file) {
    const Place place = find(path);
    check_writable(place);
    file.attributes = attributes_at(place, file.attributes);
    set(place, make_node(std::move(file)));
}

void View::append(const std::string& path, Extent extent) {
    const Place place = find(path);
    check_writable(place);
    Node file = place.node();
    file.kind = Kind::file;
    file.attributes = attributes_at(place, {});
    Append added{extent, file.last_append, extent.size};
    if (file.last_append != 0) {
        const Append& last = appends_[file.last_append - 1];
        added.total += last.total;
        if (last.extent.offset + last.extent.size == extent.offset) {
            added = {
                {last.extent.offset, last.extent.size + extent.size}, last.previous, added.total};
        }
    }
    appends_.push_back(added);
    file.last_append = appends_.size();
    set(place, make_node(std::move(file)));
}

void View::make_link(const std::string& path, const std::string& target) {
    const Place place = find(path, LastLink::keep);
    check_writable(place);
    set(place, make_node({.kind = Kind::link, .target = target}));
}

void View::make_folder(const std::string& path, const Attributes& attributes) {
    const Place place = find(path);
    if (place.blocked || (place.kind() != Kind::missing && place.kind() != Kind::folder)) {
        throw Refusal("create the folder", path, place.blocked ? ENOTDIR : EEXIST);
    }
    if (place.kind() == Kind::missing) {
        set(place, make_node({.kind = Kind::folder,
                              .attributes = inherited(place, Kind::folder, attributes)}));
    }
}

void View::rename(const std::string& from, const std::string& to) {
    const Place source = find(from, LastLink::keep);
    Place target = find(to, LastLink::keep);
    check_movable(source);
    check_movable(target);
    const auto refuse_if = [&](bool condition, int code) {
        if (condition) {
            throw Refusal("rename " + quote(from) + " to", to, code);
        }
    };
    refuse_if(source.blocked || target.blocked, ENOTDIR);
    refuse_if(source.kind() == Kind::missing, ENOENT);
    if (source.path == target.path) {
        // Where the disk ignores case, this may be a change of the spelling alone.
        const auto wanted = name_of(std::string_view(to).substr(0, to.find_last_not_of('/') + 1));
        if (wanted == target.steps.back().name) {
            return;
        }
        target.steps.back().name = wanted;
    } else if (source.kind() == Kind::folder) {
        refuse_if(is_within(target.path, source.path), EINVAL);
        refuse_if(target.kind() != Kind::folder && target.kind() != Kind::missing, ENOTDIR);
        refuse_if(!names(target.node()).empty(), ENOTEMPTY);
    } else {
        refuse_if(target.kind() == Kind::folder, EISDIR);
        refuse_if(from.ends_with('/') || to.ends_with('/'), ENOTDIR);
    }
    set(source, make_node({}));
    set(target, source.steps.back().node);
}

std::uint64_t View::remove(const std::string& path, bool recursive) {
    const Place place = find(path, LastLink::keep);
    check_movable(place);
    if (place.blocked || place.kind() == Kind::missing) {
        return 0;
    }
    if (path.ends_with('/') && place.kind() != Kind::folder) {
        throw Refusal("remove", path, ENOTDIR);
    }
    if (!recursive && place.kind() == Kind::folder && !names(place.node()).empty()) {
        throw Refusal("remove", path, ENOTEMPTY);
    }
    const std::uint64_t entries = count(place.node());
    set(place, make_node({}));
    return entries;
}

std::uint64_t View::count(const Node& node) {
    std::uint64_t entries = 1;
    if (node.kind == Kind::folder) {
        staging_.check_deadline();
        for (const auto& name : names(node)) {
            entries += count(*child(node, name));
        }
    }
    return entries;
}

/// Links `node` into the tree, through the folders above it, which are made if they are missing.
void View::set(const Place& place, const std::shared_ptr<Node>& node) {
    std::shared_ptr<Node> folder = place.steps.front().node;
    for (auto step = place.steps.begin() + 1; step != place.steps.end(); ++step) {
        const auto linked = folder->children.find(step->name);
        std::shared_ptr<Node> previous =
            linked != folder->children.end() ? linked->second : nullptr;
        std::shared_ptr<Node> next = previous ? previous : step->node;
        if (step + 1 == place.steps.end()) {
            next = node;
        } else if (next->kind == Kind::missing) {
            next =
                make_node({.kind = Kind::folder, .attributes = inherited(place, Kind::folder, {})});
        }
        if (next != previous) {
            undo_.push_back({folder, step->name, std::move(previous)});
            folder->children[step->name] = next;
        }
        if (!site_.has_plain_names()) {
            changed_names_.add(step->name);
        }
        folder = std::move(next);
    }
}

void View::undo(std::size_t mark) noexcept {
    for (; this->mark() > mark; undo_.pop_back()) {
        auto& [folder, name, previous] = undo_.back();
        if (previous) {
            folder->children.find(name)->second = std::move(previous);
        } else {
            folder->children.erase(name);
        }
    }
}

void View::forget_undo() noexcept {
    forgotten_ = mark();
    undo_.clear();
}

void View::forget_disk() noexcept {
    statuses_.clear();
    default_lists_.clear();
    footprint_ = {};
}

}  // namespace jtx::detail::files
