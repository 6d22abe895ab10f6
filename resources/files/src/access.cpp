#include <cmath>

#include <jtx/files.hpp>

#include "commit/branch.hpp"
#include "transaction/copy.hpp"
#include "json_text.hpp"

namespace jtx {
namespace {

using detail::files::File;
using detail::files::FileBranch;
using detail::files::Kind;
using detail::files::View;

/// Refuses what `read_json` would not give back as it was.
void check_storable(const nlohmann::json& value, int depth, const std::string& path) {
    const auto refuse_if = [&](bool condition, const std::string& cause) {
        if (condition) {
            throw UsageError("cannot write " + quote(path) + " as JSON: " + cause);
        }
    };
    refuse_if(value.is_number_float() && !std::isfinite(value.get<double>()),
              "a number is not finite");
    refuse_if(value.is_binary() || value.is_discarded(), "a value is binary or discarded");
    if (value.is_structured()) {
        refuse_if(depth == detail::max_json_depth,
                  "it is nested deeper than " + std::to_string(depth) + " levels");
        for (const auto& element : value) {
            check_storable(element, depth + 1, path);
        }
    }
}

void write_bytes(FileBranch& branch, const std::string& path, std::string_view bytes) {
    branch.work().write(path, [&](File& file) {
        file.write(0, bytes);
        return bytes.size();
    });
}

std::optional<std::string> read_bytes(FileBranch& branch, const std::string& path) {
    const auto file = branch.work().open(path);
    return file ? std::optional(file->read_all()) : std::nullopt;
}

}  // namespace

std::optional<std::string> Files::Access::read(const Path& path) const {
    return branch_.read([&](FileBranch& branch) { return read_bytes(branch, path.native()); });
}

bool Files::Access::read(const Path& path,
                         const std::function<void(std::istream&)>& consume) const {
    return branch_.stream([&](FileBranch& branch) {
        const auto file = branch.work().open(path.native());
        if (file) {
            file->stream_to(consume);
        }
        return file.has_value();
    });
}

std::optional<nlohmann::json> Files::Access::read_json(const Path& path) const {
    return branch_.read([&](FileBranch& branch) {
        std::optional<nlohmann::json> value;
        if (const auto bytes = read_bytes(branch, path.native())) {
            value.emplace(detail::parse_json_text(*bytes, path.native()));
        }
        return value;
    });
}

bool Files::Access::exists(const Path& path) const {
    return branch_.read(
        [&](FileBranch& branch) { return branch.work().kind(path.native()) != Kind::missing; });
}

bool Files::Access::is_directory(const Path& path) const {
    return branch_.read(
        [&](FileBranch& branch) { return branch.work().kind(path.native()) == Kind::folder; });
}

std::optional<std::uint64_t> Files::Access::size(const Path& path) const {
    return branch_.read([&](FileBranch& branch) { return branch.work().size(path.native()); });
}

std::vector<Files::Access::Path> Files::Access::list(const Path& folder) const {
    const auto names =
        branch_.read([&](FileBranch& branch) { return branch.work().list(folder.native()); });
    return {names.begin(), names.end()};
}

void Files::Access::write(const Path& path, std::string_view bytes) const {
    branch_.write([&](FileBranch& branch) { write_bytes(branch, path.native(), bytes); });
}

void Files::Access::write(const Path& path,
                          const std::function<void(std::ostream&)>& produce) const {
    branch_.write(
        [&](FileBranch& branch) {
            branch.work().write(path.native(), [&](File& file) {
                return stream_into(file, branch.work().staging(), produce);
            });
        },
        Rerun::never);
}

void Files::Access::write_json(const Path& path, const nlohmann::json& value) const {
    branch_.write([&](FileBranch& branch) {
        check_storable(value, 0, path.native());
        try {
            write_bytes(branch, path.native(), value.dump(2) + "\n");
        } catch (const nlohmann::json::type_error&) {
            throw UsageError("cannot write " + quote(path.native()) +
                             " as JSON: a string is not UTF-8");
        }
    });
}

void Files::Access::append(const Path& path, std::string_view bytes) const {
    branch_.write([&](FileBranch& branch) { branch.work().append(path.native(), bytes); });
}

void Files::Access::create_directories(const Path& folder) const {
    branch_.write([&](FileBranch& branch) {
        branch.work().change(folder.native(),
                             [path = folder.native()](View& view) { view.make_folder(path, {}); });
    });
}

void Files::Access::copy(const Path& from, const Path& to) const {
    branch_.write([&](FileBranch& branch) {
        detail::files::copy(branch.work(), from.native(), to.native());
    });
}

void Files::Access::copy_in(const Path& source, const Path& to) const {
    branch_.write([&](FileBranch& branch) {
        detail::files::copy_in(branch.work(), branch.site(), source.native(), to.native());
    });
}

void Files::Access::rename(const Path& from, const Path& to) const {
    branch_.write([&](FileBranch& branch) {
        branch.work().change(from.native(), [source = from.native(), target = to.native()](
                                                View& view) { view.rename(source, target); });
    });
}

bool Files::Access::remove(const Path& path) const {
    return branch_.write(
        [&](FileBranch& branch) { return branch.work().remove(path.native(), false) != 0; });
}

std::uint64_t Files::Access::remove_all(const Path& path) const {
    return branch_.write(
        [&](FileBranch& branch) { return branch.work().remove(path.native(), true); });
}

}  // namespace jtx
