#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <map>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "disk.hpp"

// Disks differ in the names that they can store, and in those that they take for the same name:
// some ignore case, and some whether an accent is a character of its own. Such names are called
// spellings of each other. The exact rules vary, so jtx asks the disk wherever it matters.

namespace jtx::detail::files {

/// Whether Windows takes it for the name of a file, and stores it as it is.
bool is_windows_name(std::string_view name);
/// Whether every disk in common use stores the name.
bool is_portable_name(std::string_view name);

/// A text that is the same for all spellings of a path, and for some other paths too.
std::string spelling_key(std::string_view path);

/// The name under which the folder of `path` lists the entry with that `inode`, which the disk
/// finds at `path`.
std::string listed_name(Disk& disk, const std::string& path, std::uint64_t inode, bool plain_names);

/// A set of names, which need not exist on the disk, in which to look up spellings.
class Spellings {
public:
    /// Asks the disk for a number that all spellings of a name share, and no other name.
    using Trial = std::function<std::uint64_t(const std::string& name)>;

    void add(const std::string& name);
    /// The other spellings of `name` in the set. It tries only names with the same key.
    std::vector<std::string> of(const std::string& name, const Trial& trial);

private:
    struct Lookalikes {
        std::set<std::string> names;
        std::vector<std::string> untried;
        std::map<std::uint64_t, std::vector<std::string>> tried;
    };

    std::map<std::string, Lookalikes> by_key_;
};

}  // namespace jtx::detail::files
