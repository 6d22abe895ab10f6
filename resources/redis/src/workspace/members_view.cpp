#include "workspace/members_view.hpp"

#include <algorithm>
#include <iterator>

#include "workspace/numbers.hpp"

namespace jtx::detail::redis {
namespace {

using Scored = std::pair<std::string, double>;

// Past this many, reading a whole collection is cheaper than asking for each member.
constexpr std::size_t most_single_reads = 256;

std::string_view member_of(const Write& write) {
    if (write.type == Type::string) {
        return {};
    }
    return write.type == Type::zset ? write.words.back() : write.words[2];
}

/// The value to put or append, or the amount to add.
const std::string& operand_of(const Write& write) {
    return write.words[write.type == Type::hash ? 3 : 2];
}

std::vector<Scored> with_scores(RedisReply reply) {
    std::vector<Scored> members;
    for (std::size_t i = 0; i + 1 < reply.elements.size(); i += 2) {
        members.emplace_back(std::move(reply.elements[i].text),
                             parse_score(reply.elements[i + 1].text));
    }
    return members;
}

}  // namespace

void MembersView::apply(const Write& write) {
    const auto member = member_of(write);
    auto& entry = *cells_.try_emplace(std::string(member)).first;
    Cell& cell = entry.second;
    written_.push_back(&entry);
    uncounted_.push_back(&entry);
    if (ranking_) {
        unranked_.push_back(&entry);
    }

    Step step{&write};
    if (const auto range = counters_.find(member); range != counters_.end()) {
        step.range_before = range->second;
    }
    const bool modifies = write.effect == Effect::increment || write.effect == Effect::append;
    if (!modifies || cell.known || stored_ == nullptr || !can_defer(write, member, cell)) {
        if (modifies) {
            settle(entry);
        }
        perform(cell, step);
    }
    cell.steps.push_back(std::move(step));
}

void MembersView::undo() {
    auto& [member, cell] = *written_.back();
    Step& step = cell.steps.back();
    if (step.range_before) {
        counters_.at(member) = *step.range_before;
    } else {
        counters_.erase(member);
    }
    cell.known = step.was_known;
    if (step.length_before) {
        cell.value->resize(*step.length_before);
    } else {
        cell.value = std::move(step.value_before);
    }
    cell.steps.pop_back();

    if (!cell.counted && uncounted_.back() == written_.back()) {
        uncounted_.pop_back();
    } else {
        uncounted_.push_back(written_.back());
    }
    if (ranking_) {
        unranked_.push_back(written_.back());
    }
    written_.pop_back();
}

/// Whether the write is sure to succeed on any stored value that `counters_` admits.
bool MembersView::can_defer(const Write& write, std::string_view member, const Cell& cell) {
    if (write.effect == Effect::append || type_ == Type::zset) {
        return true;
    }
    if (!cell.steps.empty() && cell.steps.back().write->effect == Effect::append) {
        return false;
    }
    auto& range = counters_[member];
    const auto sum = add(range.sum, parse_integer(operand_of(write)).value());
    if (!sum) {
        return false;
    }
    range.sum = *sum;
    if (*sum > 0) {
        range.high = std::min(range.high, CounterRange{}.high - *sum);
    } else {
        range.low = std::max(range.low, CounterRange{}.low - *sum);
    }
    return true;
}

void MembersView::perform(Cell& cell, Step& step) const {
    const Write& write = *step.write;
    step.was_known = std::exchange(cell.known, true);
    if (write.effect == Effect::append && cell.value) {
        step.length_before = cell.value->size();
        cell.value->append(operand_of(write));
        return;
    }
    step.value_before = std::exchange(cell.value, std::nullopt);
    if (write.effect == Effect::increment) {
        cell.value = incremented(step.value_before, write);
    } else if (write.effect != Effect::remove) {
        cell.value = type_ == Type::set ? std::string() : operand_of(write);
    }
}

std::string MembersView::incremented(const std::optional<std::string>& value,
                                     const Write& write) const {
    const auto& operand = operand_of(write);
    if (type_ == Type::zset) {
        return format_score(parse_score(value.value_or("0")) + parse_score(operand));
    }
    const auto before = parse_integer(value.value_or("0"));
    if (!before) {
        refuse_write(write.words[0], key_, "ERR the value is not an integer");
    }
    const auto sum = add(*before, parse_integer(operand).value());
    if (!sum) {
        refuse_write(write.words[0], key_, "ERR the increment would overflow");
    }
    return std::to_string(*sum);
}

void MembersView::settle(Cell& cell, std::optional<std::string> stored_value) const {
    cell.known = true;
    cell.value = std::move(stored_value);
    for (Step& step : cell.steps) {
        perform(cell, step);
    }
}

void MembersView::settle(Cells::value_type& entry) {
    if (auto& [member, cell] = entry; !cell.known) {
        settle(cell, stored_ != nullptr ? read_stored(member) : std::move(cell.overwritten));
    }
}

std::optional<std::string> MembersView::read_stored(std::string_view member) {
    if (stored_ == nullptr) {
        return std::nullopt;
    }
    const std::string key(key_);
    if (type_ == Type::set) {
        const bool present = stored_->read({"sismember", key, std::string(member)}).integer != 0;
        return present ? std::optional(std::string()) : std::nullopt;
    }
    auto reply =
        type_ == Type::string
            ? stored_->read({"get", key})
            : stored_->read({type_ == Type::hash ? "hget" : "zscore", key, std::string(member)});
    return reply.kind == RedisReply::Kind::nil ? std::nullopt
                                               : std::optional(std::move(reply.text));
}

std::optional<std::string> MembersView::get(std::string_view member) {
    const auto found = cells_.find(member);
    if (found == cells_.end()) {
        return read_stored(member);
    }
    settle(*found);
    return found->second.value;
}

std::int64_t MembersView::size() {
    if (uncounted_.size() > most_single_reads) {
        load_all();
    }
    for (auto* entry : uncounted_) {
        auto& [member, cell] = *entry;
        if (cell.steps.empty()) {
            // Its writes were undone. Unless one was counted, the stored size is right about it.
            if (!cell.counted) {
                continue;
            }
            settle(*entry);
        }
        const bool was = cell.counted ? *cell.counted : read_stored(member).has_value();
        cell.counted = cell.present();
        growth_ += static_cast<int>(cell.present()) - static_cast<int>(was);
    }
    uncounted_.clear();
    if (stored_ == nullptr) {
        return growth_;
    }
    const char* count = type_ == Type::hash ? "hlen" : type_ == Type::set ? "scard" : "zcard";
    return stored_->read({count, std::string(key_)}).integer + growth_;
}

void MembersView::load_all() {
    if (stored_ == nullptr) {
        return;
    }
    const std::string key(key_);
    auto words =
        (type_ == Type::zset ? stored_->read({"zrange", key, "0", "-1", "withscores"})
                             : stored_->read({type_ == Type::hash ? "hgetall" : "smembers", key}))
            .elements;
    const std::size_t step = type_ == Type::set ? 1 : 2;
    for (std::size_t i = 0; i + step <= words.size(); i += step) {
        auto value = step == 1 ? std::string() : std::move(words[i + 1].text);
        if (Cell& cell = cells_[std::move(words[i].text)]; cell.known) {
            cell.overwritten = std::move(value);
        } else {
            settle(cell, std::move(value));
        }
    }
    growth_ = 0;
    for (auto& [member, cell] : cells_) {
        if (!cell.known) {
            settle(cell, std::nullopt);
        }
        cell.counted = cell.present();
        growth_ += static_cast<int>(cell.present());
    }
    uncounted_.clear();
    stored_ = nullptr;
}

std::vector<MembersView::Member> MembersView::all() {
    load_all();
    // Once they are counted, the cells that undone writes have left behind can go.
    size();
    std::vector<Member> members;
    for (auto entry = cells_.begin(); entry != cells_.end();) {
        settle(*entry);
        const Cell& cell = entry->second;
        if (cell.value) {
            members.emplace_back(entry->first, *cell.value);
        }
        entry = cell.value || !cell.steps.empty() ? std::next(entry) : cells_.erase(entry);
    }
    return members;
}

const MembersView::Ranking& MembersView::ranked() {
    if (!ranking_) {
        load_all();
        for (auto& entry : cells_) {
            unranked_.push_back(&entry);
        }
        ranking_.emplace();
    }
    for (auto* entry : unranked_) {
        settle(*entry);
        auto& [member, cell] = *entry;
        if (const auto before = std::exchange(cell.ranked_at, std::nullopt)) {
            ranking_->erase({*before, member});
        }
        if (cell.value) {
            cell.ranked_at = parse_score(*cell.value);
            ranking_->emplace(*cell.ranked_at, member);
        }
    }
    unranked_.clear();
    return *ranking_;
}

std::vector<Scored> MembersView::by_rank(std::int64_t start, std::int64_t stop) {
    if (untouched()) {
        return with_scores(stored_->read({"zrange", std::string(key_), std::to_string(start),
                                          std::to_string(stop), "withscores"}));
    }
    const auto& ranking = ranked();
    const auto count = std::ssize(ranking);
    const auto span = select(start, stop, count);
    auto next = span.begin < count / 2 ? std::next(ranking.begin(), span.begin)
                                       : std::prev(ranking.end(), count - span.begin);
    std::vector<Scored> members;
    for (auto rank = span.begin; rank < span.end; ++rank, ++next) {
        members.emplace_back(next->second, next->first);
    }
    return members;
}

std::vector<Scored> MembersView::by_score(double min, double max) {
    if (untouched()) {
        return with_scores(stored_->read({"zrangebyscore", std::string(key_), format_score(min),
                                          format_score(max), "withscores"}));
    }
    const auto& ranking = ranked();
    std::vector<Scored> members;
    for (auto next = ranking.lower_bound({min, {}}); next != ranking.end() && next->first <= max;
         ++next) {
        members.emplace_back(next->second, next->first);
    }
    return members;
}

}  // namespace jtx::detail::redis
