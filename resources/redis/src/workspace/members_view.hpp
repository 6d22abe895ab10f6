#pragma once

#include <cstdint>
#include <limits>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "workspace/write.hpp"

namespace jtx::detail::redis {

/// What a stored counter must be, for blind increments of it to succeed.
struct CounterRange {
    std::int64_t low = std::numeric_limits<std::int64_t>::min();
    std::int64_t high = std::numeric_limits<std::int64_t>::max();
    /// The increments so far.
    std::int64_t sum = 0;
};

/// A hash, set, sorted set or string as the transaction sees it: named members with a value each.
/// A set's values are empty, a sorted set's are scores, and a string has one member, named "".
/// It reads no more of the stored value than a question needs, so that blind writes stay blind.
class MembersView {
public:
    using Member = std::pair<std::string, std::string>;

    /// With `stored` null, it starts empty.
    MembersView(Type type, std::string_view key, Stored* stored) noexcept
        : type_(type), key_(key), stored_(stored) {}

    /// Throws ResourceError for a write that is known to fail. `write` must outlive the view.
    void apply(const Write& write);
    /// The ranges that the stored counters must lie in, by member.
    [[nodiscard]] const std::map<std::string_view, CounterRange>& counters() const noexcept {
        return counters_;
    }

    std::optional<std::string> get(std::string_view member);
    std::int64_t size();
    /// Sorted by name.
    std::vector<Member> all();
    /// For a sorted set: the members at these ranks, and those with scores within these bounds.
    std::vector<std::pair<std::string, double>> by_rank(std::int64_t start, std::int64_t stop);
    std::vector<std::pair<std::string, double>> by_score(double min, double max);

private:
    struct Cell {
        /// Whether `value` is settled. Otherwise it is the stored value after `pending`.
        bool known = false;
        std::optional<std::string> value;
        std::vector<const Write*> pending;
        /// Whether `size` has last taken the member for present.
        std::optional<bool> counted;

        [[nodiscard]] bool present() const noexcept { return value || !pending.empty(); }
    };
    using Cells = std::map<std::string, Cell, std::less<>>;

    bool can_defer(const Write& write, std::string_view member, const Cell& cell);
    void modify(std::optional<std::string>& value, const Write& write) const;
    void settle(Cell& cell, std::optional<std::string> stored_value) const;
    std::optional<std::string> read_stored(std::string_view member);
    void load_all();
    std::vector<std::pair<std::string, double>> ranked();
    [[nodiscard]] bool untouched() const noexcept { return stored_ != nullptr && cells_.empty(); }

    Type type_;
    std::string_view key_;
    /// Null once `cells_` holds every member.
    Stored* stored_;
    Cells cells_;
    std::map<std::string_view, CounterRange> counters_;
    /// The members beyond those stored, as of the last `size`, and the cells written since.
    std::int64_t growth_ = 0;
    std::vector<Cells::value_type*> uncounted_;
};

}  // namespace jtx::detail::redis
