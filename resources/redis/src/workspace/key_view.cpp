#include "workspace/key_view.hpp"

#include <algorithm>
#include <array>
#include <utility>

#include "workspace/numbers.hpp"

namespace jtx::detail::redis {
namespace {

std::string name_of(Type type) {
    constexpr std::array names{"none", "string", "hash", "set", "zset", "list", "stream"};
    return names.at(static_cast<std::size_t>(type));
}

std::string wrong_type(Type found, Type needed) {
    return "WRONGTYPE the key holds a " + name_of(found) + ", not a " + name_of(needed);
}

}  // namespace

void KeyView::apply(const Write& write) {
    steps_.push_back({type_, created_, first_write_, raw_write_, replaced_.size()});
    if (write.effect == Effect::raw) {
        start_over(Type::none);
        raw_write_ = &write;
        return;
    }
    if (write.effect == Effect::replace) {
        start_over(write.type);
        raw_write_ = nullptr;
    }
    if (write.type == Type::none || raw_write_ != nullptr) {
        return;
    }

    if (type_ == Type::none) {
        type_ = write.type;
        make(content_, type_, stored_);
        first_write_ = &write;
    } else if (type_ != write.type) {
        // Removing a collection's last member deletes the key, which may then take any type.
        if (exists()) {
            refuse_write(write.words[0], key_, wrong_type(type_, write.type));
        }
        start_over(write.type);
    }
    if (auto* members = std::get_if<MembersView>(&content_)) {
        members->apply(write);
    } else {
        std::get<ListView>(content_).apply(write);
    }
    steps_.back().went_into_content = true;
    // Unlike other collections, a stream outlasts its last entry.
    created_ = !write.only_removes() || write.type == Type::stream;
}

bool KeyView::undo() {
    const Step step = steps_.back();
    steps_.pop_back();
    if (step.went_into_content) {
        if (auto* members = std::get_if<MembersView>(&content_)) {
            members->undo();
        } else if (!std::get<ListView>(content_).undo()) {
            return false;
        }
    }
    for (; replaced_.size() > step.replaced_count; replaced_.pop_back()) {
        stored_ = replaced_.back().stored;
        content_ = std::move(replaced_.back().content);
        earlier_guards_.resize(replaced_.back().guard_count);
    }
    if (step.type == Type::none) {
        content_.emplace<std::monostate>();
    }
    type_ = step.type;
    created_ = step.created;
    first_write_ = step.first_write;
    raw_write_ = step.raw_write;
    return true;
}

void KeyView::start_over(Type type) {
    const auto guard_count = earlier_guards_.size();
    add_content_guards(earlier_guards_);
    replaced_.push_back({std::exchange(stored_, nullptr), std::move(content_), guard_count});
    type_ = type;
    created_ = false;
    make(content_, type, nullptr);
}

void KeyView::make(Content& content, Type type, Stored* stored) const {
    if (type == Type::none) {
        content.emplace<std::monostate>();
    } else if (type == Type::list || type == Type::stream) {
        content.emplace<ListView>(type, key_, stored);
    } else {
        content.emplace<MembersView>(type, key_, stored);
    }
}

void KeyView::add_guards(std::vector<Words>& guards) const {
    guards.insert(guards.end(), earlier_guards_.begin(), earlier_guards_.end());
    add_content_guards(guards);
}

void KeyView::add_content_guards(std::vector<Words>& guards) const {
    if (stored_ == nullptr || type_ == Type::none) {
        return;
    }
    const auto* members = std::get_if<MembersView>(&content_);
    if (members == nullptr || members->counters().empty()) {
        guards.push_back({first_write_->words[0], std::string(key_), name_of(type_)});
        return;
    }
    for (const auto& [field, range] : members->counters()) {
        guards.push_back({type_ == Type::hash ? "HINCRBY" : "INCRBY", std::string(key_),
                          name_of(type_), std::to_string(range.low), std::to_string(range.high)});
        if (type_ == Type::hash) {
            guards.back().emplace_back(field);
        }
    }
}

bool add_guard_of_only_write(const Write& write, std::vector<Words>& guards) {
    if (write.effect != Effect::push_back && write.effect != Effect::push_front &&
        write.effect != Effect::put) {
        return false;
    }
    guards.push_back({write.words[0], write.words[1], name_of(write.type)});
    return true;
}

bool KeyView::exists() {
    refuse_after_raw_write();
    if (created_) {
        return true;
    }
    if (auto* members = std::get_if<MembersView>(&content_)) {
        return members->size() > 0;
    }
    if (auto* list = std::get_if<ListView>(&content_)) {
        return list->size() > 0;
    }
    return stored_ != nullptr && stored_->read({"exists", std::string(key_)}).integer != 0;
}

std::string KeyView::type() {
    if (type_ == Type::none && stored_ != nullptr) {
        return stored_->read({"type", std::string(key_)}).text;
    }
    return name_of(exists() ? type_ : Type::none);
}

MembersView& KeyView::members(Type type) {
    return std::get<MembersView>(content_as(type));
}

ListView& KeyView::list(Type type) {
    return std::get<ListView>(content_as(type));
}

KeyView::Content& KeyView::content_as(Type type) {
    refuse_after_raw_write();
    if (type == type_) {
        return content_;
    }
    if (type_ != Type::none && exists()) {
        throw_refusal("cannot read " + quote(key_), wrong_type(type_, type));
    }
    make(unwritten_, type, type_ == Type::none ? stored_ : nullptr);
    return unwritten_;
}

void KeyView::refuse_after_raw_write() const {
    if (raw_write_ != nullptr) {
        throw UsageError("cannot read " + quote(key_) + ": the answer would miss the raw command " +
                         quote(raw_write_->words[0]) +
                         ", which runs only at the commit; read the key before it");
    }
}

Expiry ExpiryView::after(std::span<const Write* const> writes) {
    const auto ttl_of = [](const Write& write, std::size_t word) {
        return word < write.words.size()
                   ? std::optional(std::chrono::milliseconds(*parse_integer(write.words[word])))
                   : std::nullopt;
    };
    const auto replaces = [](const Write* write) { return write->effect == Effect::replace; };
    if (!expiries_.empty() && !expiries_.back() &&
        std::ranges::none_of(writes.subspan(expiries_.size()), replaces)) {
        // The write that made the last expiry needless has been undone.
        view_ = KeyView(key_, stored_);
        expiries_.clear();
    }
    // What came before the last SET or DEL does not count.
    std::size_t first = expiries_.size();
    for (auto i = first; i < writes.size(); ++i) {
        first = replaces(writes[i]) ? i : first;
    }
    Expiry expiry = expiries_.empty() ? Expiry{} : expiries_.back().value_or(Expiry{});
    for (auto i = expiries_.size(); i < writes.size(); ++i) {
        const Write& write = *writes[i];
        view_.apply(write);
        if (i < first) {
            expiries_.emplace_back();
            continue;
        }
        // An expiry is set only on a key that exists, and goes with its key.
        if (!view_.exists()) {
            expiry = {.unchanged = false, .ttl = std::nullopt};
        } else if (write.effect == Effect::replace) {
            expiry = {.unchanged = false, .ttl = ttl_of(write, 4)};
        } else if (write.effect == Effect::expire) {
            expiry = {.unchanged = false, .ttl = ttl_of(write, 2)};
        }
        expiries_.emplace_back(expiry);
    }
    return expiry;
}

bool ExpiryView::undo() {
    expiries_.pop_back();
    return view_.undo();
}

}  // namespace jtx::detail::redis
