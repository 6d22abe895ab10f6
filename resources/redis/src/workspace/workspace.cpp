#include "workspace/workspace.hpp"

#include <algorithm>
#include <utility>

namespace jtx::detail::redis {
namespace {

/// What the write adds to the lock fields and the writes of a Plan, at most.
std::size_t size_of(const Write& write) {
    constexpr auto header = Packer::header_size;
    std::size_t size = header;
    for (const auto& word : write.words) {
        size += header + word.size();
    }
    for (const auto& key : write.keys()) {
        size += header + lock_field.size() + key.size();
    }
    return size;
}

/// Whether it succeeds whatever the key holds. An acknowledgement has a guard of its own.
bool never_fails(const Write* write) noexcept {
    return write->effect == Effect::replace || write->effect == Effect::expire ||
           write->effect == Effect::acknowledge;
}

/// Undoes the view's last write if it has more than `count`, or else drops the view.
template <class View>
void keep_at_most(std::unique_ptr<View>& view, std::size_t count) noexcept {
    try {
        if (view && view->write_count() > count && !view->undo()) {
            view.reset();
        }
    } catch (const std::bad_alloc&) {
        view.reset();
    }
}

}  // namespace

void Workspace::add(Write write) {
    const auto size = size_of(write);
    if (writes_.size() >= max_writes_) {
        throw UsageError("the transaction has more than max_writes (" +
                         std::to_string(max_writes_) + ") Redis writes; split it");
    }
    if (size > max_bytes_ - bytes_) {
        throw UsageError("the transaction's Redis writes take more than max_bytes (" +
                         std::to_string(max_bytes_) + "); split it");
    }
    const Write& added = writes_.emplace_back(std::move(write));
    bytes_ += size;
    for (const auto& key : added.keys()) {
        entry_for(key).writes.push_back(&added);
    }
}

void Workspace::truncate(std::size_t count) noexcept {
    for (; writes_.size() > count; writes_.pop_back()) {
        const Write& last = writes_.back();
        bytes_ -= size_of(last);
        for (const auto& key : last.keys()) {
            Entry* entry = find(key);
            // A failed allocation may have cut `add` short.
            if (entry == nullptr || entry->writes.empty() || entry->writes.back() != &last) {
                continue;
            }
            entry->writes.pop_back();
            keep_at_most(entry->view, entry->writes.size());
            keep_at_most(entry->expiry, entry->writes.size());
        }
    }
}

std::span<const Write* const> Workspace::writes_to(const std::string& key) const {
    const Entry* entry = find(key);
    return entry == nullptr ? std::span<const Write* const>() : entry->writes;
}

Workspace::Entry* Workspace::find(std::string_view key) const noexcept {
    const auto found = index_.find(key);
    return found == index_.end() ? nullptr : found->second;
}

Workspace::Entry& Workspace::entry_for(std::string_view key) {
    Entry* entry = find(key);
    if (entry == nullptr) {
        entry = &entries_.emplace_back(key, &arena_);
        index_.emplace(entry->key, entry);
    }
    return *entry;
}

const Workspace::Read* Workspace::find_read(std::string_view command) const {
    const auto found = reads_.find(std::string(command));
    return found == reads_.end() ? nullptr : &found->second;
}

void Workspace::add_read(std::string_view command, std::span<const std::string> keys,
                         const KeyReads& extent, Read read) {
    for (const auto& key : keys) {
        entry_for(key).reads.add(extent);
    }
    items_read_ += 1 + read.reply.elements.size();
    bytes_read_ += read.reply.text.size();
    for (const auto& element : read.reply.elements) {
        bytes_read_ += element.text.size();
    }
    reads_.emplace(command, std::move(read));
}

std::unique_ptr<KeyView> Workspace::take_view(Entry& entry) {
    auto view = std::move(entry.view);
    if (!view) {
        view = std::make_unique<KeyView>(entry.key, stored_);
    }
    while (view->write_count() < entry.writes.size()) {
        view->apply(*entry.writes[view->write_count()]);
    }
    return view;
}

Expiry Workspace::expiry(const std::string& key) {
    Entry* entry = find(key);
    if (entry == nullptr) {
        return {};
    }
    // A view that throws is not put back.
    auto view = entry->expiry ? std::move(entry->expiry)
                              : std::make_unique<ExpiryView>(entry->key, stored_);
    const auto expiry = view->after(entry->writes);
    entry->expiry = std::move(view);
    return expiry;
}

/// A write that could fail, and is the only one to its key. A counter's guard costs the most.
const Write* Workspace::write_to_go_first() const noexcept {
    const Write* found = nullptr;
    for (const Entry& entry : entries_) {
        // A raw write may depend on the order.
        if (std::ranges::count(entry.writes, Effect::raw, &Write::effect) > 0) {
            return nullptr;
        }
        if (entry.writes.size() == 1 && !never_fails(entry.writes[0]) &&
            (found == nullptr || entry.writes[0]->effect == Effect::increment)) {
            found = entry.writes[0];
        }
    }
    return found;
}

void Workspace::pack_checks(Packer& checks, const Write* unguarded) {
    std::vector<Words> guards;
    // A view reads only its own key, so this adds no entry.
    for (Entry& entry : entries_) {
        if (!std::ranges::all_of(entry.writes, never_fails) && entry.writes[0] != unguarded) {
            if (entry.writes.size() > 1 || !add_guard_of_only_write(*entry.writes[0], guards)) {
                take_view(entry)->add_guards(guards);
            }
        }
        for (const Write* write : entry.writes) {
            if (write->effect == Effect::acknowledge) {
                guards.emplace_back(write->words).push_back(std::to_string(write->deliveries));
            }
        }
    }
    if (has_reads()) {
        checks.array(2 * reads_.size());
    } else {
        checks.nil();
    }
    for (const auto& [command, read] : reads_) {
        checks.packed(command);
        checks.text(read.fingerprint);
    }
    constexpr std::size_t values_in_guard = 6;
    for (const auto& guard : guards) {
        for (const auto& word : guard) {
            checks.text(word);
        }
        for (auto count = guard.size(); count < values_in_guard; ++count) {
            checks.nil();
        }
    }
}

void Workspace::pack_locks(Packer& locks) const {
    std::vector<std::string_view> unshared;
    Words uses;
    locks.array(static_cast<std::size_t>(std::ranges::count_if(entries_, &Entry::in_use)));
    for (const Entry& entry : entries_) {
        if (!entry.in_use()) {
            continue;
        }
        if (auto use = shared_use(entry.reads, entry.writes); use.empty()) {
            unshared.push_back(entry.key);
        } else {
            locks.text(lock_field, entry.key);
            uses.push_back(std::move(use));
        }
    }
    for (const auto key : unshared) {
        locks.text(lock_field, key);
    }
    locks.texts(uses);
}

Plan Workspace::plan(bool applied_at_once) {
    // The write that goes first needs no guard, since its failure stops the script.
    const Write* first = applied_at_once ? write_to_go_first() : nullptr;
    Plan plan;
    pack_checks(plan.checks, first);
    pack_locks(plan.locks);
    plan.writes.reserve(Packer::header_size + bytes_);
    plan.writes.array(writes_.size());
    if (first != nullptr) {
        plan.writes.texts(first->words);
    }
    for (const auto& write : writes_) {
        if (&write != first) {
            plan.writes.texts(write.words);
        }
    }

    plan.items = writes_.size() + items_read_;
    plan.bytes = bytes_ + bytes_read_;
    if (writes_.empty()) {
        plan.script = Script::verify_reads;
    } else if (std::ranges::none_of(writes_, &Write::needs_memory)) {
        plan.script = Script::commit_removals;
    }
    return plan;
}

}  // namespace jtx::detail::redis
