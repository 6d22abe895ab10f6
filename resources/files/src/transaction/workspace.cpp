#include "workspace.hpp"

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <iterator>
#include <memory>

#include "isolation.hpp"

namespace jtx::detail::files {
namespace {

std::uint64_t digest_of(const Refusal& refusal) {
    return mix(~std::uint64_t{0}, static_cast<std::uint64_t>(refusal.code()));
}

template <class Operation>
Workspace::Step answerless(Operation operation) {
    return [operation = std::move(operation)](View& view) -> std::uint64_t {
        operation(view);
        return 0;
    };
}

/// A path that ends in a slash finds only a folder.
Kind kind_at(const Place& place) {
    return place.blocked || (place.given.ends_with('/') && place.kind() != Kind::folder)
               ? Kind::missing
               : place.kind();
}

/// Whether `place` is a file; false if it is missing.
bool is_file(const Place& place, std::string_view action) {
    if (place.blocked || place.kind() == Kind::missing) {
        return false;
    }
    if (place.kind() != Kind::file) {
        throw Refusal(action, place.given, place.kind() == Kind::folder ? EISDIR : EINVAL);
    }
    return !place.given.ends_with('/');
}

std::vector<std::string> paths_under(View& view, const Node& folder, const std::string& prefix) {
    std::vector<std::string> paths;
    for (const auto& name : view.names(folder)) {
        paths.push_back(prefix + name);
        if (const auto child = view.child(folder, name); child->kind == Kind::folder) {
            std::ranges::move(paths_under(view, *child, prefix + name + "/"),
                              std::back_inserter(paths));
        }
    }
    return paths;
}

/// Inode numbers come back and file times are coarse, so they tell a file from its next version
/// only once it has been left alone for a while.
bool changed_lately(const Status& status) {
    using namespace std::chrono;
    const auto lately =
        duration_cast<std::chrono::nanoseconds>(system_clock::now().time_since_epoch() - 3s);
    return status.changed >= static_cast<std::uint64_t>(lately.count());
}

}  // namespace

Workspace::Workspace(Root& root, Context& context)
    : root_(root),
      context_(context),
      recording_(!context.read_only() || context.isolation() >= Isolation::repeatable_read),
      staging_(root, context),
      view_(root.site(), staging_) {}

Kind Workspace::kind(const std::string& path) {
    return ask(
        path, [path](View& view) { return kind_at(view.find(path)); },
        [](Kind kind) { return static_cast<std::uint64_t>(kind); });
}

std::optional<std::uint64_t> Workspace::size(const std::string& path) {
    return ask(
        path,
        [path](View& view) {
            const Place place = view.find(path);
            return is_file(place, "take the size of") ? std::optional(view.size(place.node()))
                                                      : std::nullopt;
        },
        [](std::optional<std::uint64_t> size) { return size ? *size + 1 : 0; });
}

std::vector<std::string> Workspace::list(const std::string& path, bool recursive) {
    return ask(
        path,
        [path, recursive](View& view) {
            const Place place = view.find(path);
            if (place.blocked || (place.kind() != Kind::folder && place.kind() != Kind::missing)) {
                throw Refusal("list", path, ENOTDIR);
            }
            return recursive ? paths_under(view, place.node(), "") : view.names(place.node());
        },
        [](const std::vector<std::string>& names) {
            std::uint64_t digest = 0;
            for (const auto& name : names) {
                digest = mix(digest, std::hash<std::string>{}(name));
            }
            return digest;
        });
}

std::optional<std::chrono::system_clock::time_point> Workspace::last_write_time(
    const std::string& path) {
    using std::chrono::system_clock;
    struct Written {
        std::optional<system_clock::time_point> time{};
        /// Whether the time comes from this transaction, so that nobody else can change it.
        bool own = false;
    };
    const auto time_of = [](const Status& status) -> std::optional<system_clock::time_point> {
        if (status.kind == Kind::missing) {
            return std::nullopt;
        }
        const std::chrono::nanoseconds since(static_cast<std::int64_t>(status.modified));
        return system_clock::time_point(std::chrono::floor<system_clock::duration>(since));
    };
    const auto query = [path, time_of, &disk = root_.site().disk](View& view) -> Written {
        const Place place = view.find(path);
        const Node& node = place.node();
        if (kind_at(place) == Kind::missing) {
            return {};
        }
        if (node.last_append == 0 && node.staged) {
            return {time_of(disk.status(node.staged->path)), true};
        }
        if (node.last_append == 0 && !node.origin.empty()) {
            return {time_of(view.status(node.origin))};
        }
        return {system_clock::now(), true};  // It is made only at the commit.
    };
    const auto digest = [](const Written& written) -> std::uint64_t {
        return written.time && !written.own
                   ? mix(2, static_cast<std::uint64_t>(written.time->time_since_epoch().count()))
                   : static_cast<std::uint64_t>(written.own);
    };
    return ask(path, query, digest).time;
}

std::optional<Content> Workspace::open(const std::string& path) {
    // The first run decides whether the bytes count, and the replay does the same.
    auto by_content = std::make_shared<std::optional<bool>>();
    if (!recording_ || !context_.in_transaction()) {
        *by_content = false;
    }
    struct Opened {
        std::optional<Content> content{};
        std::uint64_t version = 0;
    };
    const auto query = [path, by_content](View& view) -> Opened {
        const Place place = view.find(path);
        if (!is_file(place, "read")) {
            return {};
        }
        const Node& node = place.node();
        Status origin;
        auto content = view.open(node, origin);
        if (!content) {
            if (node.last_append != 0 || node.origin != place.path) {
                throw Conflict("what this transaction made " + quote(path) + " from is gone");
            }
            return {};
        }
        std::uint64_t version = mix(node.slot, view.size(node));
        if (!node.origin.empty()) {
            *by_content = by_content->value_or(changed_lately(origin));
            version = mix(mix(mix(content->size(), origin.inode), origin.modified), origin.changed);
            version = mix(version, **by_content ? content->hash() : 0);
        }
        return {std::move(content), version};
    };
    return ask(path, query, [](const Opened& file) { return file.version; }).content;
}

Attributes Workspace::attributes_for(const std::string& path, const Attributes& fresh) {
    const auto find = [path](View& view) {
        Place place = view.find(path);
        view.check_writable(place);
        return place;
    };
    Attributes attributes;
    attempt(path, answerless(find), [&] { attributes = view_.attributes_at(find(view_), fresh); });
    return attributes;
}

void Workspace::write(const std::string& path, const std::function<std::uint64_t(File&)>& fill,
                      const Attributes& fresh) {
    const Attributes attributes = attributes_for(path, fresh);
    const std::uint64_t attempts = attempts_;
    const auto staged = staging_.create_file(attributes);
    const std::uint64_t size = staged->size = fill(*staged->file);
    staging_.seal(staged, attributes);
    // The view owns the staged file, which therefore goes as soon as it is overwritten.
    Step step = answerless(
        [path, fresh, size, slot = staged->slot, file = std::weak_ptr(staged)](View& view) {
            view.write(path, {Kind::file, "", fresh, file.lock(), slot, size});
        });
    if (attempts == attempts_) {
        step(view_);  // `fill` has run no operation, so the view still knows the path.
    } else {
        attempt(path, step, [&] { step(view_); });
    }
    record({path, std::move(step)});
}

void Workspace::append(const std::string& path, std::string_view bytes) {
    attributes_for(path, {});
    change(path, [path, extent = staging_.store_appended(bytes)](View& view) {
        view.append(path, extent);
    });
}

std::uint64_t Workspace::remove(const std::string& path, bool recursive) {
    return ask(
        path, [path, recursive](View& view) { return view.remove(path, recursive); },
        [](std::uint64_t count) { return count; });
}

void Workspace::change(const std::string& path, std::function<void(View&)> operation) {
    Step step = answerless(std::move(operation));
    attempt(path, step, [&] { step(view_); });
    record({path, std::move(step)});
}

/// Calls `run`, which does what `step` does. If that is refused, the refusal is the step's answer.
void Workspace::attempt(const std::string& path, const Step& step, const std::function<void()>& run,
                        const std::function<void()>& discard) {
    ++attempts_;
    try {
        run_undisturbed(root_, context_, view_, Purpose::look, run, discard);
    } catch (const Refusal& refusal) {
        record({path, step, digest_of(refusal)});
        throw;
    }
}

void Workspace::record(Entry entry) {
    if (recording_) {
        try {
            history_.push_back(std::move(entry));
        } catch (...) {
            context_.abandon(std::current_exception());
            throw;
        }
    }
    if (savepoints_.empty()) {
        view_.forget_undo();
    }
}

void Workspace::set_savepoint() {
    savepoints_.push_back({view_.mark(), history_.size()});
}

void Workspace::release_savepoint() {
    savepoints_.pop_back();
}

/// The steps stay in the history, since the caller may act on their answers.
void Workspace::roll_back_to_savepoint() {
    const Savepoint savepoint = savepoints_.back();
    savepoints_.pop_back();
    if (view_.mark() != savepoint.view) {
        view_.undo(savepoint.view);
        record({.back_to = savepoint.history});
    }
}

void Workspace::replay(View& view) const {
    std::vector<std::size_t> marks;
    for (const auto& [path, step, digest, back_to] : history_) {
        staging_.check_deadline();
        marks.push_back(view.mark());
        if (!step) {
            view.undo(marks[back_to]);
            continue;
        }
        std::uint64_t now = 0;
        try {
            now = step(view);
        } catch (const Refusal& refusal) {
            now = digest_of(refusal);
        }
        if (now != digest) {
            throw Conflict(quote(path.empty() ? "." : path) +
                           " has changed since this transaction used it");
        }
    }
}

}  // namespace jtx::detail::files
