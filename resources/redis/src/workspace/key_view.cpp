#include "workspace/key_view.hpp"

#include <array>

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
    created_ = !write.only_removes();
}

void KeyView::start_over(Type type) {
    add_content_guards(earlier_guards_);
    stored_ = nullptr;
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

Expiry expiry_after(std::span<const Write* const> writes, std::string_view key, Stored& stored) {
    const auto ttl_of = [](const Write& write, std::size_t word) {
        return word < write.words.size()
                   ? std::optional(std::chrono::milliseconds(*parse_integer(write.words[word])))
                   : std::nullopt;
    };
    // What came before the last SET or DEL does not count.
    for (auto i = writes.size(); i-- > 0;) {
        if (writes[i]->effect == Effect::replace) {
            writes = writes.subspan(i);
            break;
        }
    }
    // An expiry is set only on a key that exists, and goes with its key.
    Expiry expiry;
    KeyView view(key, stored);
    for (const Write* write : writes) {
        view.apply(*write);
        if (!view.exists()) {
            expiry = {.unchanged = false, .ttl = std::nullopt};
        } else if (write->effect == Effect::replace) {
            expiry = {.unchanged = false, .ttl = ttl_of(*write, 4)};
        } else if (write->effect == Effect::expire) {
            expiry = {.unchanged = false, .ttl = ttl_of(*write, 2)};
        }
    }
    return expiry;
}

}  // namespace jtx::detail::redis
