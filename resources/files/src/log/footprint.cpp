#include "footprint.hpp"

#include "disk/names.hpp"
#include "disk/paths.hpp"

namespace jtx::detail::files {

void Footprint::add_written(const std::string& path) {
    written.insert(path);
    written.insert(parent_of(path) + "/");
}

Footprint Footprint::in_any_spelling() const {
    Footprint keys{{}, {}, true};
    for (const auto& path : read) {
        keys.read.insert(spelling_key(path));
    }
    for (const auto& path : written) {
        keys.written.insert(spelling_key(path));
    }
    return keys;
}

bool Footprint::writes(std::string_view path) const {
    return any_spelling ? written.contains(spelling_key(path)) : written.contains(path);
}

bool Footprint::uses(std::string_view path) const {
    return writes(path) || (any_spelling ? read.contains(spelling_key(path)) : read.contains(path));
}

std::optional<Footprint::Overlap> Footprint::overlap(const Record& batch) const {
    for (const auto& change : batch.changes) {
        const std::string& path = change.path;
        if (uses(path)) {
            return Overlap{path, path};
        }
        if (const std::string listing = parent_of(path) + "/";
            read.contains(any_spelling ? spelling_key(listing) : listing)) {
            return Overlap{path, listing};
        }
        for (auto end = path.rfind('/'); end != 0 && end != path.npos;
             end = path.rfind('/', end - 1)) {
            if (writes(std::string_view(path).substr(0, end))) {
                return Overlap{path, path.substr(0, end)};
            }
        }
    }
    for (const auto& path : batch.reads) {
        if (writes(path)) {
            return Overlap{path, path};
        }
    }
    return std::nullopt;
}

}  // namespace jtx::detail::files
