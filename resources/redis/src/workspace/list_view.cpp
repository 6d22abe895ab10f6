#include "workspace/list_view.hpp"

#include <algorithm>
#include <iterator>
#include <utility>

#include "workspace/numbers.hpp"

namespace jtx::detail::redis {
namespace {

constexpr std::size_t most_snapshots = 4;

End opposite(End end) {
    return end == End::front ? End::back : End::front;
}

}  // namespace

std::int64_t ListView::size() {
    catch_up();
    return current_size();
}

std::optional<std::string> ListView::peek(End end) {
    catch_up();
    if (const auto& near = side(end).pushed; !near.empty()) {
        return near.back();
    }
    if (auto element = stored_end(end)) {
        return element;
    }
    const auto& far = side(opposite(end)).pushed;
    return far.empty() ? std::nullopt : std::optional(far.front());
}

std::vector<std::string> ListView::range(std::int64_t start, std::int64_t stop) {
    catch_up();
    return current_range(start, stop);
}

void ListView::catch_up() {
    for (const Write* write : std::exchange(pending_, {})) {
        changes_.push_back(perform(*write));
    }
}

ListView::Change ListView::perform(const Write& write) {
    const bool at_front = write.effect == Effect::push_front || write.effect == Effect::pop_front;
    const End end = at_front ? End::front : End::back;
    switch (write.effect) {
        case Effect::push_front:
        case Effect::push_back:
            side(end).pushed.push_back(write.words[2]);
            return {Change::Kind::pushed, end};
        case Effect::remove:
            ++side(end).popped;
            return {Change::Kind::popped_stored, end};
        case Effect::trim:
            trim(write);
            return {Change::Kind::rewritten};
        case Effect::remove_equal:
            remove_equal(write);
            return {Change::Kind::rewritten};
        default:
            return pop(end);
    }
}

ListView::Change ListView::pop(End end) {
    Change change;
    if (auto& near = side(end).pushed; !near.empty()) {
        change = {Change::Kind::popped_outermost, end, std::move(near.back())};
        near.pop_back();
    } else if (stored_end(end)) {
        change = {Change::Kind::popped_stored, end};
        ++side(end).popped;
    } else if (auto& far = side(opposite(end)).pushed; !far.empty()) {
        change = {Change::Kind::popped_innermost, opposite(end), std::move(far.front())};
        far.pop_front();
    }
    return change;
}

bool ListView::undo() {
    if (!pending_.empty()) {
        pending_.pop_back();
        return true;
    }
    Change& change = changes_.back();
    Side& changed = side(change.end);
    switch (change.kind) {
        case Change::Kind::none:
            break;
        case Change::Kind::pushed:
            changed.pushed.pop_back();
            break;
        case Change::Kind::popped_outermost:
            changed.pushed.push_back(std::move(change.element));
            break;
        case Change::Kind::popped_innermost:
            changed.pushed.push_front(std::move(change.element));
            break;
        case Change::Kind::popped_stored:
            --changed.popped;
            break;
        case Change::Kind::rewritten:
            if (snapshots_.empty()) {
                return false;
            }
            stored_ = snapshots_.back().stored;
            sides_ = std::move(snapshots_.back().sides);
            snapshots_.pop_back();
    }
    changes_.pop_back();
    return true;
}

void ListView::trim(const Write& write) {
    replace_all(current_range(parse_integer(write.words[2]).value(),
                              parse_integer(write.words[3]).value()));
}

void ListView::remove_equal(const Write& write) {
    const auto count = parse_integer(write.words[2]).value();
    auto elements = current_range(0, -1);
    if (count < 0) {
        std::ranges::reverse(elements);
    }
    std::vector<std::string> kept;
    std::int64_t removed = 0;  // With the sign of `count`.
    for (auto& element : elements) {
        if (element == write.words[3] && (count == 0 || removed != count)) {
            removed += count < 0 ? -1 : 1;
        } else {
            kept.push_back(std::move(element));
        }
    }
    if (count < 0) {
        std::ranges::reverse(kept);
    }
    replace_all(std::move(kept));
}

void ListView::replace_all(std::vector<std::string> elements) {
    if (snapshots_.size() == most_snapshots) {
        snapshots_.erase(snapshots_.begin());
    }
    snapshots_.push_back({std::exchange(stored_, nullptr), std::exchange(sides_, {})});
    std::ranges::move(elements, std::back_inserter(side(End::back).pushed));
}

/// The outermost stored element that is left at `end`.
std::optional<std::string> ListView::stored_end(End end) {
    // Only after pops at both ends does the length matter, and with it others' pushes.
    if (stored_ == nullptr || (side(opposite(end)).popped > 0 && stored_size() == 0)) {
        return std::nullopt;
    }
    const auto index = end == End::front ? side(end).popped : -1 - side(end).popped;
    auto reply = stored_->read({"lindex", std::string(key_), std::to_string(index)});
    return reply.kind == RedisReply::Kind::nil ? std::nullopt
                                               : std::optional(std::move(reply.text));
}

/// How many stored elements are left.
std::int64_t ListView::stored_size() {
    if (stored_ == nullptr) {
        return 0;
    }
    const auto size = stored_->read({type_ == Type::list ? "llen" : "xlen", std::string(key_)});
    return std::max<std::int64_t>(size.integer - sides_[0].popped - sides_[1].popped, 0);
}

std::int64_t ListView::current_size() {
    return std::ssize(sides_[0].pushed) + stored_size() + std::ssize(sides_[1].pushed);
}

std::vector<std::string> ListView::current_range(std::int64_t start, std::int64_t stop) {
    const auto untouched = [](const Side& one) { return one.pushed.empty() && one.popped == 0; };
    if (stored_ != nullptr && std::ranges::all_of(sides_, untouched)) {
        return stored_range(start, stop);
    }
    const Side& front = side(End::front);
    const Side& back = side(End::back);
    const std::int64_t first_stored = std::ssize(front.pushed);
    const auto first_back = first_stored + stored_size();
    const auto [begin, end] = select(start, stop, first_back + std::ssize(back.pushed));

    std::vector<std::string> elements;
    for (std::int64_t i = begin; i < std::min(end, first_stored); ++i) {
        elements.push_back(front.pushed[static_cast<std::size_t>(first_stored - 1 - i)]);
    }
    if (const auto from = std::max(begin, first_stored), to = std::min(end, first_back);
        from < to) {
        const auto shift = front.popped - first_stored;
        std::ranges::move(stored_range(from + shift, to + shift - 1), std::back_inserter(elements));
    }
    for (auto i = std::max(begin, first_back); i < end; ++i) {
        elements.push_back(back.pushed[static_cast<std::size_t>(i - first_back)]);
    }
    return elements;
}

std::vector<std::string> ListView::stored_range(std::int64_t start, std::int64_t stop) {
    auto reply =
        stored_->read({"lrange", std::string(key_), std::to_string(start), std::to_string(stop)});
    std::vector<std::string> elements;
    elements.reserve(reply.elements.size());
    for (auto& element : reply.elements) {
        elements.push_back(std::move(element.text));
    }
    return elements;
}

}  // namespace jtx::detail::redis
