#include "workspace/workspace.hpp"

#include <algorithm>
#include <utility>

namespace jtx::detail::redis {
namespace {

/// No less than the write adds to the locks and writes of a Plan.
std::size_t size_of(const Write& write) {
    constexpr std::size_t header = 5;
    std::size_t size = header;
    for (const auto& word : write.words) {
        size += header + word.size();
    }
    for (const auto& key : write.keys()) {
        size += header + lock_field.size() + key.size();
    }
    return size;
}

bool never_fails(const Write* write) noexcept {
    return write->effect == Effect::replace || write->effect == Effect::expire;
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
            if (entry->applied > entry->writes.size()) {
                entry->view.reset();
            }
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

const Workspace::Read* Workspace::find_read(const std::string& command) const {
    const auto found = reads_.find(command);
    return found == reads_.end() ? nullptr : &found->second;
}

void Workspace::add_read(const std::string& command, std::span<const std::string> keys, Read read) {
    for (const auto& key : keys) {
        entry_for(key).read = true;
    }
    reads_.emplace(command, std::move(read));
}

std::unique_ptr<KeyView> Workspace::take_view(Entry& entry) {
    auto view = std::move(entry.view);
    if (!view) {
        view = std::make_unique<KeyView>(entry.key, stored_);
        entry.applied = 0;
    }
    for (; entry.applied < entry.writes.size(); ++entry.applied) {
        view->apply(*entry.writes[entry.applied]);
    }
    return view;
}

/// The write that could fail, if there is just one and nothing else touches its key.
const Write* Workspace::only_fallible_write() const noexcept {
    const Write* found = nullptr;
    for (const Entry& entry : entries_) {
        if (std::ranges::all_of(entry.writes, never_fails)) {
            continue;
        }
        if (found != nullptr || entry.writes.size() > 1 || entry.writes[0]->effect == Effect::raw) {
            return nullptr;
        }
        found = entry.writes[0];
    }
    return found;
}

void Workspace::pack_checks(Packer& checks, bool with_guards) {
    std::vector<Words> guards;
    // A view reads only its own key, so this adds no entry.
    for (Entry& entry : entries_) {
        if (with_guards && !std::ranges::all_of(entry.writes, never_fails)) {
            take_view(entry)->add_guards(guards);
        }
    }
    checks.array(guards.size());
    for (const auto& guard : guards) {
        checks.texts(guard);
    }
    if (has_reads()) {
        checks.array(2 * reads_.size());
    }
    for (const auto& [command, read] : reads_) {
        checks.packed(command);
        checks.text(read.fingerprint);
    }
}

Plan Workspace::plan(bool applied_at_once) {
    // If that write goes first it needs no guard, since its failure stops the script.
    const Write* first = applied_at_once ? only_fallible_write() : nullptr;
    Plan plan;
    pack_checks(plan.checks, first == nullptr);

    const auto in_use = [](const Entry& entry) { return entry.read || !entry.writes.empty(); };
    plan.locks.array(static_cast<std::size_t>(std::ranges::count_if(entries_, in_use)));
    for (const Entry& entry : entries_) {
        if (in_use(entry)) {
            plan.locks.text(lock_field, entry.key);
        }
    }
    plan.writes.reserve(bytes_);
    plan.writes.array(writes_.size());
    if (first != nullptr) {
        plan.writes.texts(first->words);
    }
    for (const auto& write : writes_) {
        if (&write != first) {
            plan.writes.texts(write.words);
        }
    }

    if (writes_.empty()) {
        plan.script = Script::verify_reads;
    } else if (std::ranges::all_of(writes_, &Write::only_removes)) {
        plan.script = Script::commit_removals;
    }
    return plan;
}

}  // namespace jtx::detail::redis
