#include "copy.hpp"

#include <cerrno>
#include <vector>

namespace jtx::detail::files {
namespace {

/// One entry of what is copied.
struct Item {
    /// Below the source, with a slash in front. Empty for the source itself.
    std::string suffix;
    Kind kind;
    std::optional<std::uint32_t> mode{};
    std::string link_target{};
};

void gather(View& view, const Node& node, const std::string& suffix, std::vector<Item>& items) {
    items.push_back({suffix, node.kind, view.heritage(node).mode,
                     node.kind == Kind::link ? view.link_target(node) : std::string()});
    if (node.kind == Kind::folder) {
        for (const auto& name : view.names(node)) {
            gather(view, *view.child(node, name), suffix + '/' += name, items);
        }
    }
}

std::uint64_t digest_of(const std::vector<Item>& items) {
    std::uint64_t digest = 0;
    for (const auto& item : items) {
        digest = mix(mix(digest, static_cast<std::uint64_t>(item.kind)),
                     std::hash<std::string>{}(item.suffix + '\0' + item.link_target));
    }
    return digest;
}

/// A copy belongs to whoever makes it, so it gets no right to run as its owner or group. A folder
/// stays open to its owner, since the commit has to fill it.
Attributes attributes_of(const Item& item) {
    if (!item.mode) {
        return {};
    }
    return {.mode = (*item.mode & 0777U) | (item.kind == Kind::folder ? 0700U : 0U)};
}

using Open = std::function<std::optional<Content>(const std::string& path)>;

void copy_item(Workspace& work, const Item& item, const std::string& from, const std::string& to,
               const Open& open) {
    if (item.kind == Kind::folder) {
        work.change(to, [to, attributes = attributes_of(item)](View& view) {
            view.make_folder(to, attributes);
        });
    } else if (item.kind == Kind::link) {
        work.change(to,
                    [to, target = item.link_target](View& view) { view.make_link(to, target); });
    } else if (item.kind == Kind::special) {
        fail("copy the special file", from, EINVAL);
    } else if (const auto content = item.kind == Kind::file ? open(from) : std::nullopt) {
        work.write(to, [&](File& file) { return content->copy_to(file); }, attributes_of(item));
    } else if (item.kind == Kind::file) {
        throw Conflict(quote(from) + " was removed while it was being copied");
    } else {
        fail("copy", from, ENOENT);
    }
}

void copy_items(Workspace& work, const std::vector<Item>& items, const std::string& from,
                const std::string& to, const Open& open) {
    work.set_savepoint();
    try {
        for (const auto& item : items) {
            copy_item(work, item, from + item.suffix, (to.empty() ? "." : to) + item.suffix, open);
        }
    } catch (...) {
        work.roll_back_to_savepoint();
        throw;
    }
    work.release_savepoint();
}

}  // namespace

void copy(Workspace& work, const std::string& from, const std::string& to) {
    const auto survey = [from, to](View& view) {
        const Place source = view.find(from);
        const Place target = view.find(to);
        std::vector<Item> items;
        gather(view, source.blocked ? Node{} : source.node(), "", items);
        for (const auto& item : items) {
            if (item.kind != Kind::missing && is_within(target.path + item.suffix, source.path)) {
                throw Refusal("copy " + quote(from) + " into itself, as", to, EINVAL);
            }
        }
        return items;
    };
    copy_items(work, work.ask(from, survey, digest_of), from, to,
               [&](const std::string& path) { return work.open(path); });
}

void copy_in(Workspace& work, const Site& site, const std::string& source, const std::string& to) {
    if (source.empty() || source.find('\0') != source.npos) {
        throw UsageError("the source " + quote(source) + " names no file");
    }
    const std::string from = site.disk.real_path(source);
    for (std::string folder = from; folder != "/"; folder = parent_of(folder)) {
        if (site.is_state(folder)) {
            throw UsageError("the path " + quote(source) + " names jtx's own state");
        }
    }
    View outside(site, work.staging());
    std::vector<Item> items;
    gather(outside, {outside.status(from).kind, from}, "", items);
    copy_items(work, items, from, to, [&](const std::string& path) {
        Status origin;
        return outside.open({Kind::file, path}, origin);
    });
}

}  // namespace jtx::detail::files
