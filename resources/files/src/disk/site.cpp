#include "site.hpp"

#include <algorithm>
#include <utility>

#include "names.hpp"

namespace jtx::detail::files {
namespace {

DiskTraits traits_at(Disk& disk, const std::string& path) {
    return path == "/" || disk.inode(path) != 0 ? disk.traits(path)
                                                : traits_at(disk, parent_of(path));
}

}  // namespace

Site::Site(Disk& on, std::string root_path, bool links_out)
    : disk(on),
      allow_links_out(links_out),
      root(std::move(root_path)),
      state(join(root, state_name)),
      stage(join(state, "stage")),
      kept(join(state, "kept")),
      log(join(state, "log")),
      lock(join(state, "lock")),
      traits(traits_at(disk, root)),
      plain_names_(traits.plain_names) {}

void Site::check_plain_names() const {
    const std::uint64_t in_upper_case = disk.inode(join(root, ".JTX"));
    if (in_upper_case != 0 && in_upper_case == disk.inode(state)) {
        plain_names_ = false;
    }
}

bool Site::can_name(std::string_view stored_path) const {
    return !traits.windows_names || stored_path.starts_with('/') ||
           std::ranges::all_of(split(stored_path, '/'), is_windows_name);
}

std::string Site::stored(std::string_view path) const {
    if (path == root) {
        return ".";
    }
    return std::string(is_within(path, root) ? path.substr(state.size() - state_name.size())
                                             : path);
}

std::string Site::absolute(std::string_view stored_path) const {
    return stored_path.starts_with('/') ? std::string(stored_path) : join(root, stored_path);
}

bool Site::is_state(const std::string& path) const {
    // Every other spelling keeps the J, also the short one that Windows makes up.
    if (path == state || spelling_key(name_of(path)).find('j') > 1) {
        return path == state;
    }
    const Status found = disk.status(path);
    const Status own = found.kind == Kind::folder ? disk.status(state) : Status{};
    return own.kind == Kind::folder && found.inode == own.inode && found.device == own.device;
}

std::string Site::slot(std::string_view batch, std::uint64_t number) const {
    return join(stage, batch).append(".").append(std::to_string(number));
}

void Site::share(const std::string& path, Kind kind, OpenTo open_to) const {
    const auto model = disk.permissions(root);
    const auto actual = disk.permissions(path);
    if (model && actual) {
        if (const Permissions wanted = state_permissions(*model, kind, open_to);
            wanted != actual || !disk.default_list(path).empty()) {
            set_permissions(disk, path, wanted);
        }
    }
}

}  // namespace jtx::detail::files
