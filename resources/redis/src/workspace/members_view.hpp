#pragma once

#include <cstdint>
#include <limits>
#include <map>
#include <optional>
#include <set>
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
    /// Takes back the last write.
    void undo();
    /// The ranges that the stored counters must lie in, by member.
    [[nodiscard]] const std::map<std::string_view, CounterRange>& counters() const noexcept {
        return counters_;
    }

    std::optional<std::string> get(std::string_view member);
    std::int64_t size();
    /// For a hash or a set: its members, sorted by name.
    std::vector<Member> all();
    /// For a sorted set: the members at these ranks, and those with scores within these bounds.
    std::vector<std::pair<std::string, double>> by_rank(std::int64_t start, std::int64_t stop);
    std::vector<std::pair<std::string, double>> by_score(double min, double max);

private:
    /// A write to one member, and what it takes to undo it.
    struct Step {
        const Write* write;
        std::optional<CounterRange> range_before{};
        bool was_known = false;
        /// An append to a value that existed keeps only its length.
        std::optional<std::string> value_before{};
        std::optional<std::size_t> length_before{};
    };
    struct Cell {
        /// Whether `value` is settled. Otherwise it is the stored value after all `steps`.
        bool known = false;
        std::optional<std::string> value;
        std::vector<Step> steps;
        /// The stored value, where `load_all` found the cell overwritten.
        std::optional<std::string> overwritten;
        /// Whether `size` has last taken the member for present.
        std::optional<bool> counted;
        /// The score under which `ranking_` has the member.
        std::optional<double> ranked_at;

        [[nodiscard]] bool present() const noexcept {
            return known ? value.has_value() : !steps.empty();
        }
    };
    using Cells = std::map<std::string, Cell, std::less<>>;
    using Ranking = std::set<std::pair<double, std::string_view>>;

    bool can_defer(const Write& write, std::string_view member, const Cell& cell);
    void perform(Cell& cell, Step& step) const;
    [[nodiscard]] std::string incremented(const std::optional<std::string>& value,
                                          const Write& write) const;
    void settle(Cell& cell, std::optional<std::string> stored_value) const;
    void settle(Cells::value_type& entry);
    std::optional<std::string> read_stored(std::string_view member);
    void load_all();
    const Ranking& ranked();
    [[nodiscard]] bool untouched() const noexcept { return stored_ != nullptr && written_.empty(); }

    Type type_;
    std::string_view key_;
    /// Null once `cells_` holds every member.
    Stored* stored_;
    Cells cells_;
    std::map<std::string_view, CounterRange> counters_;
    /// The cell of each write.
    std::vector<Cells::value_type*> written_;
    /// The members beyond those stored, as of the last `size`, and the cells written since.
    std::int64_t growth_ = 0;
    std::vector<Cells::value_type*> uncounted_;
    /// A sorted set's order as of the last `ranked`, and the cells changed since.
    std::optional<Ranking> ranking_;
    std::vector<Cells::value_type*> unranked_;
};

}  // namespace jtx::detail::redis
