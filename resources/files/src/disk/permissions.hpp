#pragma once

#include <cstdint>
#include <string>

#include "disk.hpp"

namespace jtx::detail::files {

/// The mode bit by which a folder gives its group to what is made in it.
inline constexpr std::uint32_t set_group_bit = 02000;

/// Who may use a part of jtx's state.
enum class OpenTo { writers, readers };

/// The permissions for a file or folder of jtx's state, in a root that has `root`. Whoever may
/// write to the root may do anything with it.
Permissions state_permissions(const Permissions& root, Kind kind, OpenTo open_to);

/// Whether everyone who may read the file `source` is sure to have the right to read `other`, or to
/// enter it if it is a folder.
bool is_open_to_readers_of(const Permissions& source, const Permissions& other, Kind kind);

/// Sets exactly these permissions, as far as this user may, and removes any default list.
void set_permissions(Disk& disk, const std::string& path, const Permissions& permissions);

/// Adds to `attributes` what a new file or folder would get from being made in `folder` rather than
/// in the staging folder: its group and its default access list.
Attributes inherit(Attributes attributes, Kind kind, const Status& folder,
                   const AccessList& default_list);

}  // namespace jtx::detail::files
