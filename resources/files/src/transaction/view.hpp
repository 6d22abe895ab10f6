#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "disk/names.hpp"
#include "log/footprint.hpp"
#include "staging.hpp"
#include "streams.hpp"

namespace jtx::detail::files {

/// An operation that does not fit the tree as it is. Unlike a failure of the disk, it is an answer.
class Refusal : public ResourceError {
public:
    Refusal(std::string_view action, std::string_view path, int code)
        : ResourceError(failure_text(action, path, code), code) {}
    Refusal(const std::string& message, int code) : ResourceError(message, code) {}
};

/// What a transaction sees under one name.
struct Node {
    [[nodiscard]] bool exists() const { return kind != Kind::missing; }

    Kind kind = Kind::missing;
    /// Where it lies on disk now. Empty if the transaction made it.
    std::string origin{};
    /// For what the transaction made or appended to.
    Attributes attributes{};
    /// A written file. Its slot and size outlast it, for the steps that are run again.
    std::shared_ptr<Staged> staged{};
    std::uint64_t slot = 0;
    std::uint64_t staged_size = 0;
    /// The last of its appended stretches, counted from 1.
    std::size_t last_append = 0;
    /// Where a link that the transaction made leads.
    std::string target{};
    /// The entries of a folder that are changed, or that lead to a change.
    std::map<std::string, std::shared_ptr<Node>, std::less<>> children{};
};

/// The nodes from "/" down to the end of a path, with all links resolved.
struct Place {
    struct Step {
        std::string name;
        std::shared_ptr<Node> node;
    };

    [[nodiscard]] const Node& node() const { return *steps.back().node; }
    [[nodiscard]] Kind kind() const { return node().kind; }

    /// As the user gave it.
    std::string given;
    std::string path;
    std::vector<Step> steps;
    /// Whether a file stands where the path needs a folder.
    bool blocked = false;
};

/// The disk as one transaction sees it: its changes in memory, over what is committed now.
class View {
public:
    enum class LastLink { follow, keep };

    View(const Site& site, Staging& staging);

    /// Throws UsageError for a path that is not the user's to touch.
    Place find(const std::string& path, LastLink last = LastLink::follow);
    /// How the disk lists what it has in `folder` under `name`, or `name` if it has nothing.
    std::string spelling(const Node& folder, std::string_view name);
    /// What `folder` has under `name`.
    std::shared_ptr<Node> child(const Node& folder, std::string_view name);
    /// The sorted names in a folder.
    std::vector<std::string> names(const Node& folder);
    std::string link_target(const Node& link);
    /// The status of a path on disk, which is read once.
    const Status& status(const std::string& path);
    /// A file's bytes, and the status of its origin. Nothing if that has just been removed.
    std::optional<Content> open(const Node& file, Status& origin);
    std::uint64_t size(const Node& file);
    /// What a file that replaces this node inherits.
    Attributes heritage(const Node& node);
    /// What a file that is written at `place` gets. If it replaces none, `fresh` is the start.
    Attributes attributes_at(const Place& place, const Attributes& fresh);

    /// Throws unless a file can be written at `place`.
    void check_writable(const Place& place) const;
    /// Writes a file, which inherits from the one that it replaces, if there is one.
    void write(const std::string& path, Node file);
    void append(const std::string& path, Extent extent);
    void make_link(const std::string& path, const std::string& target);
    void make_folder(const std::string& path, const Attributes& attributes);
    void rename(const std::string& from, const std::string& to);
    /// Returns how many entries are removed.
    std::uint64_t remove(const std::string& path, bool recursive);

    /// The changes so far, to `undo` to.
    [[nodiscard]] std::size_t mark() const { return forgotten_ + undo_.size(); }
    void undo(std::size_t mark) noexcept;
    /// Gives up undoing the changes so far, and frees what they replaced.
    void forget_undo() noexcept;

    [[nodiscard]] const Node& top() const { return *root_.steps.front().node; }
    /// What has been read from disk since `forget_disk`.
    [[nodiscard]] Footprint& footprint() { return footprint_; }
    void forget_disk() noexcept;

private:
    struct Undo {
        std::shared_ptr<Node> folder;
        std::string name;
        std::shared_ptr<Node> previous;
    };
    struct Append {
        Extent extent;
        std::size_t previous;
        std::uint64_t total;
    };

    void walk(Place& place, std::string_view path, LastLink last, bool from_user, int& links);
    void check_name(const Place& folder, std::string_view name) const;
    Place::Step entry(const Node& folder, const std::string& name);
    Attributes inherited(const Place& place, Kind kind, const Attributes& own);
    void check_movable(const Place& place) const;
    std::uint64_t count(const Node& node);
    void set(const Place& place, const std::shared_ptr<Node>& node);

    const Site& site_;
    Staging& staging_;
    Place root_;
    std::vector<Undo> undo_;
    std::size_t forgotten_ = 0;
    std::vector<Append> appends_;
    /// The names that have ever been in `children`, unless the disk has plain names.
    Spellings changed_names_;
    std::map<std::string, Status> statuses_;
    std::map<std::string, AccessList> default_lists_;
    Footprint footprint_;
};

}  // namespace jtx::detail::files
