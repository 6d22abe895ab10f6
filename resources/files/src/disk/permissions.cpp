#include "permissions.hpp"

#include <algorithm>

namespace jtx::detail::files {
namespace {

constexpr std::uint16_t read_right = 4;
constexpr std::uint16_t write_right = 2;
constexpr std::uint16_t enter_right = 1;

}  // namespace

Permissions state_permissions(const Permissions& root, Kind kind, OpenTo open_to) {
    const std::uint32_t all = read_right | write_right | (kind == Kind::folder ? enter_right : 0);
    const auto follow = [&](std::uint32_t rights) {
        return (rights & write_right) != 0 ? all : open_to == OpenTo::readers ? rights & all : 0;
    };
    Permissions state = root;
    state.mode = (kind == Kind::folder ? root.mode & set_group_bit : 0) | all << 6U |
                 follow(root.mode >> 3U) << 3U | follow(root.mode);
    for (Grant& grant : state.list) {
        grant.rights =
            static_cast<std::uint16_t>(grant.to == Grant::To::owner ? all : follow(grant.rights));
    }
    return state;
}

bool is_open_to_readers_of(const Permissions& source, const Permissions& other, Kind kind) {
    const std::uint32_t right = kind == Kind::folder ? enter_right : read_right;
    const auto allows = [&](std::uint32_t classes) {
        return (other.mode & right * classes) == right * classes;
    };
    if (!other.list.empty()) {
        return false;  // A list can single anyone out.
    }
    if (!source.list.empty() || (source.mode & read_right) != 0 || source.owner != other.owner) {
        return allows(0111);
    }
    return (source.mode & read_right << 3U) == 0
               ? allows(0100)
               : allows(source.group == other.group ? 0110 : 0111);
}

void set_permissions(Disk& disk, const std::string& path, const Permissions& permissions) {
    disk.set_attributes(path, {.mode = permissions.mode,
                               .owner = permissions.owner,
                               .group = permissions.group,
                               .list = permissions.list,
                               .default_list = AccessList()});
}

Attributes inherit(Attributes attributes, Kind kind, const Status& folder,
                   const AccessList& default_list) {
    if ((folder.mode & set_group_bit) != 0) {
        attributes.group = folder.group;
    }
    if (default_list.empty()) {
        return attributes;
    }
    attributes.list = default_list;
    if (kind == Kind::folder) {
        attributes.default_list = default_list;
        return attributes;
    }
    // A new file is not a program. Where there is a mask, it limits the group and all named
    // entries.
    const bool masked = std::ranges::count(default_list, Grant::To::mask, &Grant::to) != 0;
    for (Grant& grant : *attributes.list) {
        if (grant.to == Grant::To::owner || grant.to == Grant::To::others ||
            grant.to == (masked ? Grant::To::mask : Grant::To::group)) {
            grant.rights &= read_right | write_right;
        }
    }
    return attributes;
}

}  // namespace jtx::detail::files
