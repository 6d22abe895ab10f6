#pragma once

#include <optional>
#include <string>

#include "disk/disk.hpp"

// What goes beyond POSIX. Linux has its own version of these, and all other systems share one.

namespace jtx::detail::files {

/// As File::clone and File::start_sync.
bool clone_file(int from, int to) noexcept;
void start_writing(int descriptor) noexcept;
/// As File::sync_data. Returns what fsync() does.
int sync_bytes(int descriptor) noexcept;

DiskTraits traits_of(const std::string& folder);
/// Whether syncing a new file in this folder makes its name durable too.
bool syncs_names_with_files(const std::string& folder);
/// As Disk::listed_name.
std::optional<std::string> ask_for_name(const std::string& path);

enum class ListKind { access, for_new_entries };

/// Where jtx does not know the system's access lists, it reads none and writes none.
AccessList read_list(const std::string& path, ListKind kind);
void write_list(const std::string& path, ListKind kind, const AccessList& list);
/// Copies those that this process may, the access list among them.
void copy_extended_attributes(const std::string& from, const std::string& to);

}  // namespace jtx::detail::files
