#pragma once

#include <chrono>
#include <list>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "workspace/list_view.hpp"
#include "workspace/members_view.hpp"
#include "workspace/write.hpp"

namespace jtx::detail::redis {

/// One key as the transaction sees it: the stored value with the transaction's writes on top.
/// After an exception from any of its functions, it is of no more use.
class KeyView {
public:
    /// `key` and every write must outlive the view.
    KeyView(std::string_view key, Stored& stored) noexcept : key_(key), stored_(&stored) {}

    /// Throws ResourceError for a write that is known to fail. It reads only where nothing else
    /// can tell, such as for a push to a key that the transaction has used as a set.
    void apply(const Write& write);
    /// Takes back the last write. Returns false if the view has to be made anew instead.
    bool undo();
    [[nodiscard]] std::size_t write_count() const noexcept { return steps_.size(); }
    /// Adds what the stored value must be like for the writes so far to succeed. A guard is a
    /// command's name, the key and its type; for a counter also its lowest and highest value, and
    /// in a hash its field.
    void add_guards(std::vector<Words>& guards) const;

    // These throw UsageError after a raw write, and ResourceError for a key of another type.
    bool exists();
    std::string type();
    MembersView& members(Type type);
    ListView& list(Type type = Type::list);

private:
    using Content = std::variant<std::monostate, MembersView, ListView>;

    /// The view as it was before a write.
    struct Step {
        Type type;
        bool created;
        const Write* first_write;
        const Write* raw_write;
        std::size_t replaced_count;
        bool went_into_content = false;
    };
    /// What `start_over` has put aside.
    struct Replaced {
        Stored* stored;
        Content content;
        std::size_t guard_count;
    };

    void start_over(Type type);
    void make(Content& content, Type type, Stored* stored) const;
    Content& content_as(Type type);
    void add_content_guards(std::vector<Words>& guards) const;
    void refuse_after_raw_write() const;

    std::string_view key_;
    /// Null once the writes have replaced the stored value.
    Stored* stored_;
    /// The type of `content_`: `none` until a write needs one.
    Type type_ = Type::none;
    Content content_;
    /// Answers questions about a type that no write has used.
    Content unwritten_;
    /// The write that first needed the stored value to be of `type_`.
    const Write* first_write_ = nullptr;
    std::vector<Words> earlier_guards_;
    /// Whether the last write is sure to have left the key in existence.
    bool created_ = false;
    const Write* raw_write_ = nullptr;
    std::vector<Step> steps_;
    /// A list, since growing a vector would copy the contents, and they point into themselves.
    std::list<Replaced> replaced_;
};

/// A short cut to KeyView::add_guards for the usual writes, where one is its key's only write.
/// Returns false for any other.
bool add_guard_of_only_write(const Write& write, std::vector<Words>& guards);

/// What a key's writes do to its expiry.
struct Expiry {
    /// If so, the stored expiry stands.
    bool unchanged = true;
    std::optional<std::chrono::milliseconds> ttl;
};

/// A key's expiry as the transaction sees it. It has a view of its own, since it must know after
/// each write whether the key still exists, which can take reads that nothing else needs.
class ExpiryView {
public:
    ExpiryView(std::string_view key, Stored& stored) noexcept : key_(key), stored_(stored) {}

    /// `writes` starts with those of the last call that were not undone.
    Expiry after(std::span<const Write* const> writes);
    /// As in KeyView.
    bool undo();
    [[nodiscard]] std::size_t write_count() const noexcept { return expiries_.size(); }

private:
    std::string_view key_;
    Stored& stored_;
    KeyView view_{key_, stored_};
    /// One for each write. It is left out where a later SET or DEL made it needless.
    std::vector<std::optional<Expiry>> expiries_;
};

}  // namespace jtx::detail::redis
