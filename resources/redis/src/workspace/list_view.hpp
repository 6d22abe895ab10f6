#pragma once

#include <array>
#include <cstdint>
#include <deque>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "workspace/write.hpp"

namespace jtx::detail::redis {

enum class End { front, back };

/// A list as the transaction sees it: its own pushes on both sides of what its pops have left of
/// the stored list. A pop reads only the element that it takes. Of a stream it knows the length.
class ListView {
public:
    /// With `stored` null, it starts empty.
    ListView(Type type, std::string_view key, Stored* stored)
        : type_(type), key_(key), stored_(stored) {}

    /// Reads nothing: the work waits for the next question. `write` must outlive the view.
    void apply(const Write& write) { pending_.push_back(&write); }
    /// Takes back the last write. Returns false if the view has to be made anew instead.
    bool undo();

    std::int64_t size();
    /// The element that a pop would take.
    std::optional<std::string> peek(End end);
    std::vector<std::string> range(std::int64_t start, std::int64_t stop);

private:
    struct Side {
        /// The outermost comes last.
        std::deque<std::string> pushed;
        /// How many stored elements were popped here.
        std::int64_t popped = 0;
    };

    /// What a write did to one side.
    struct Change {
        enum class Kind {
            none,
            pushed,
            popped_outermost,
            popped_innermost,
            popped_stored,
            rewritten
        };
        Kind kind = Kind::none;
        End end = End::front;
        std::string element{};
    };
    /// The list before a write that rewrote all of it.
    struct Snapshot {
        Stored* stored;
        std::array<Side, 2> sides;
    };

    Side& side(End end) noexcept { return sides_[end == End::front ? 0 : 1]; }
    void catch_up();
    Change perform(const Write& write);
    Change pop(End end);
    void trim(const Write& write);
    void remove_equal(const Write& write);
    void replace_all(std::vector<std::string> elements);
    std::optional<std::string> stored_end(End end);
    std::int64_t stored_size();
    std::int64_t current_size();
    std::vector<std::string> current_range(std::int64_t start, std::int64_t stop);
    std::vector<std::string> stored_range(std::int64_t start, std::int64_t stop);

    Type type_;
    std::string_view key_;
    /// Null once `sides_` holds every element.
    Stored* stored_;
    std::vector<const Write*> pending_;
    std::array<Side, 2> sides_;
    std::vector<Change> changes_;
    /// Only the latest are kept, since each is as large as the list.
    std::vector<Snapshot> snapshots_;
};

}  // namespace jtx::detail::redis
