#include "disk/paths.hpp"

#include <algorithm>
#include <utility>

namespace jtx::detail::files {

std::string join(std::string_view folder, std::string_view name) {
    std::string path;
    path.reserve(folder.size() + 1 + name.size());
    return std::move(path.append(folder).append(folder.ends_with('/') ? "" : "/").append(name));
}

std::string parent_of(std::string_view path) {
    const auto slash = path.rfind('/');
    return std::string(slash == path.npos ? "." : path.substr(0, std::max<std::size_t>(slash, 1)));
}

std::vector<std::string_view> split(std::string_view text, char separator) {
    std::vector<std::string_view> parts;
    for (auto end = text.find(separator); end != text.npos; end = text.find(separator)) {
        parts.push_back(text.substr(0, end));
        text.remove_prefix(end + 1);
    }
    parts.push_back(text);
    return parts;
}

bool is_within(std::string_view path, std::string_view folder) {
    return path.starts_with(folder) &&
           (path.size() == folder.size() || folder.ends_with('/') || path[folder.size()] == '/');
}

Site::Site(Disk& on, std::string root_path, bool links_out)
    : disk(on),
      allow_links_out(links_out),
      root(std::move(root_path)),
      state(join(root, state_name)),
      stage(join(state, "stage")),
      log(join(state, "log")),
      lock(join(state, "lock")) {}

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

std::string Site::slot(std::string_view batch, std::uint64_t number) const {
    return join(stage, batch).append(".").append(std::to_string(number));
}

Attributes Site::state_attributes(Kind kind, bool readable) const {
    const Status model = disk.status(root);
    const std::uint32_t writers = (model.mode & 0022U) >> 1U | 0100U;
    const std::uint32_t mode = writers * 07U | (readable ? model.mode & 0055U : 0U);
    return {.mode = kind == Kind::folder ? mode | (model.mode & 02000U) : mode & 0666U,
            .owner = model.owner,
            .group = model.group};
}

}  // namespace jtx::detail::files
