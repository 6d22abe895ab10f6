#include <algorithm>
#include <cmath>

#include <jtx/files.hpp>

#include "commit/branch.hpp"
#include "support/json_text.hpp"
#include "support/utf8_path.hpp"
#include "transaction/copy.hpp"

namespace jtx {
namespace {

using detail::files::File;
using detail::files::FileBranch;
using detail::files::Kind;
using detail::files::View;

/// A user's path as UTF-8, with a slash between names.
std::string text_of(const std::filesystem::path& path) {
    std::string text = detail::to_utf8(path);
    if (path.has_root_name()) {
        throw UsageError("the path " + quote(text) +
                         " names a drive or a server; paths are relative to the root");
    }
    std::ranges::replace(text, static_cast<char>(std::filesystem::path::preferred_separator), '/');
    return text;
}

std::vector<std::filesystem::path> paths_of(const std::vector<std::string>& texts) {
    std::vector<std::filesystem::path> paths;
    paths.reserve(texts.size());
    for (const auto& text : texts) {
        paths.push_back(detail::path_from_utf8(text));
    }
    return paths;
}

/// Refuses what `read_json` would not give back as it was.
void check_storable(const nlohmann::json& value, std::size_t depth, const std::string& path) {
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
    return branch_.read([&](FileBranch& branch) { return read_bytes(branch, text_of(path)); });
}

bool Files::Access::read(const Path& path,
                         const std::function<void(std::istream&)>& consume) const {
    return branch_.stream([&](FileBranch& branch) {
        const auto file = branch.work().open(text_of(path));
        if (file) {
            file->stream_to(consume);
        }
        return file.has_value();
    });
}

std::optional<nlohmann::json> Files::Access::read_json(const Path& path) const {
    return branch_.read([&](FileBranch& branch) {
        std::optional<nlohmann::json> value;
        if (const auto bytes = read_bytes(branch, text_of(path))) {
            value.emplace(detail::parse_json_text(*bytes, text_of(path)));
        }
        return value;
    });
}

bool Files::Access::exists(const Path& path) const {
    return branch_.read(
        [&](FileBranch& branch) { return branch.work().kind(text_of(path)) != Kind::missing; });
}

bool Files::Access::is_directory(const Path& path) const {
    return branch_.read(
        [&](FileBranch& branch) { return branch.work().kind(text_of(path)) == Kind::folder; });
}

std::optional<std::uint64_t> Files::Access::size(const Path& path) const {
    return branch_.read([&](FileBranch& branch) { return branch.work().size(text_of(path)); });
}

std::vector<Files::Access::Path> Files::Access::list(const Path& folder) const {
    return paths_of(branch_.read(
        [&](FileBranch& branch) { return branch.work().list(text_of(folder), false); }));
}

std::vector<Files::Access::Path> Files::Access::list_recursive(const Path& folder) const {
    return paths_of(branch_.read(
        [&](FileBranch& branch) { return branch.work().list(text_of(folder), true); }));
}

std::optional<std::chrono::system_clock::time_point> Files::Access::last_write_time(
    const Path& path) const {
    return branch_.read(
        [&](FileBranch& branch) { return branch.work().last_write_time(text_of(path)); });
}

void Files::Access::write(const Path& path, std::span<const std::byte> bytes) const {
    write(path, std::string_view(reinterpret_cast<const char*>(bytes.data()), bytes.size()));
}

void Files::Access::write(const Path& path, std::span<const unsigned char> bytes) const {
    write(path, std::as_bytes(bytes));
}

void Files::Access::write(const Path& path, std::string_view bytes) const {
    branch_.write([&](FileBranch& branch) { write_bytes(branch, text_of(path), bytes); });
}

void Files::Access::write(const Path& path,
                          const std::function<void(std::ostream&)>& produce) const {
    branch_.write(
        [&](FileBranch& branch) {
            branch.work().write(text_of(path), [&](File& file) {
                return stream_into(file, branch.work().staging(), produce);
            });
        },
        Rerun::never);
}

void Files::Access::write_json(const Path& path, const nlohmann::json& value) const {
    branch_.write([&](FileBranch& branch) {
        check_storable(value, 0, text_of(path));
        try {
            write_bytes(branch, text_of(path), value.dump(2) + "\n");
        } catch (const nlohmann::json::type_error&) {
            throw UsageError("cannot write " + quote(text_of(path)) +
                             " as JSON: a string is not UTF-8");
        }
    });
}

void Files::Access::append(const Path& path, std::string_view bytes) const {
    branch_.write([&](FileBranch& branch) { branch.work().append(text_of(path), bytes); });
}

void Files::Access::create_directories(const Path& folder) const {
    branch_.write([&](FileBranch& branch) {
        branch.work().change(text_of(folder),
                             [path = text_of(folder)](View& view) { view.make_folder(path, {}); });
    });
}

void Files::Access::copy(const Path& from, const Path& to) const {
    branch_.write([&](FileBranch& branch) {
        detail::files::copy(branch.work(), text_of(from), text_of(to));
    });
}

void Files::Access::copy_in(const Path& source, const Path& to) const {
    branch_.write([&](FileBranch& branch) {
        detail::files::copy_in(branch.work(), branch.site(), detail::to_utf8(source), text_of(to));
    });
}

void Files::Access::rename(const Path& from, const Path& to) const {
    branch_.write([&](FileBranch& branch) {
        branch.work().change(text_of(from), [source = text_of(from), target = text_of(to)](
                                                View& view) { view.rename(source, target); });
    });
}

bool Files::Access::remove(const Path& path) const {
    return branch_.write(
        [&](FileBranch& branch) { return branch.work().remove(text_of(path), false) != 0; });
}

std::uint64_t Files::Access::remove_all(const Path& path) const {
    return branch_.write(
        [&](FileBranch& branch) { return branch.work().remove(text_of(path), true); });
}

}  // namespace jtx
