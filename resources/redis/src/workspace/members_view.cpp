#include "workspace/members_view.hpp"

#include <algorithm>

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
    uncounted_.push_back(&entry);

    if (write.effect != Effect::increment && write.effect != Effect::append) {
        cell.known = true;
        cell.pending.clear();
        cell.value.reset();
        if (write.effect != Effect::remove) {
            cell.value = type_ == Type::set ? std::string() : operand_of(write);
        }
    } else if (!cell.known && stored_ != nullptr && can_defer(write, member, cell)) {
        cell.pending.push_back(&write);
    } else {
        if (!cell.known) {
            settle(cell, read_stored(member));
        }
        modify(cell.value, write);
    }
}

/// Whether the write is sure to succeed on any stored value that `counters_` admits.
bool MembersView::can_defer(const Write& write, std::string_view member, const Cell& cell) {
    if (write.effect == Effect::append || type_ == Type::zset) {
        return true;
    }
    if (!cell.pending.empty() && cell.pending.back()->effect == Effect::append) {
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

void MembersView::modify(std::optional<std::string>& value, const Write& write) const {
    const auto& operand = operand_of(write);
    if (write.effect == Effect::append) {
        (value ? *value : value.emplace()).append(operand);
    } else if (type_ == Type::zset) {
        value = format_score(parse_score(value.value_or("0")) + parse_score(operand));
    } else {
        const auto before = parse_integer(value.value_or("0"));
        if (!before) {
            refuse_write(write.words[0], key_, "ERR the value is not an integer");
        }
        const auto after = add(*before, parse_integer(operand).value());
        if (!after) {
            refuse_write(write.words[0], key_, "ERR the increment would overflow");
        }
        value = std::to_string(*after);
    }
}

void MembersView::settle(Cell& cell, std::optional<std::string> stored_value) const {
    for (const Write* write : cell.pending) {
        modify(stored_value, *write);
    }
    cell.known = true;
    cell.value = std::move(stored_value);
    cell.pending.clear();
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
    if (!found->second.known) {
        settle(found->second, read_stored(member));
    }
    return found->second.value;
}

std::int64_t MembersView::size() {
    if (uncounted_.size() > most_single_reads) {
        load_all();
    }
    for (auto* entry : uncounted_) {
        auto& [member, cell] = *entry;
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
        if (Cell& cell = cells_[std::move(words[i].text)]; !cell.known) {
            settle(cell, step == 1 ? std::string() : std::move(words[i + 1].text));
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
    std::vector<Member> members;
    for (const auto& [member, cell] : cells_) {
        if (cell.value) {
            members.emplace_back(member, *cell.value);
        }
    }
    return members;
}

std::vector<Scored> MembersView::ranked() {
    std::vector<Scored> members;
    for (auto& [member, score] : all()) {
        members.emplace_back(std::move(member), parse_score(score));
    }
    std::ranges::sort(members, {},
                      [](const Scored& one) { return std::tie(one.second, one.first); });
    return members;
}

std::vector<Scored> MembersView::by_rank(std::int64_t start, std::int64_t stop) {
    if (untouched()) {
        return with_scores(stored_->read({"zrange", std::string(key_), std::to_string(start),
                                          std::to_string(stop), "withscores"}));
    }
    const auto members = ranked();
    const auto span = select(start, stop, std::ssize(members));
    return {members.begin() + span.begin, members.begin() + span.end};
}

std::vector<Scored> MembersView::by_score(double min, double max) {
    if (untouched()) {
        return with_scores(stored_->read({"zrangebyscore", std::string(key_), format_score(min),
                                          format_score(max), "withscores"}));
    }
    auto members = ranked();
    std::erase_if(members, [&](const Scored& one) { return one.second < min || one.second > max; });
    return members;
}

}  // namespace jtx::detail::redis
