#include "workspace.hpp"

#include <algorithm>
#include <utility>

namespace jtx::detail::redis {
namespace {

/// No less than the write adds to the body of a Plan.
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
        keys_[key].writes.push_back(&added);
    }
}

void Workspace::truncate(std::size_t count) noexcept {
    for (; writes_.size() > count; writes_.pop_back()) {
        const Write& last = writes_.back();
        bytes_ -= size_of(last);
        for (const auto& key : last.keys()) {
            const auto found = keys_.find(key);
            // A failed allocation may have cut `add` short.
            if (found == keys_.end() || found->second.writes.empty() ||
                found->second.writes.back() != &last) {
                continue;
            }
            Entry& entry = found->second;
            entry.writes.pop_back();
            if (entry.applied > entry.writes.size()) {
                entry.view.reset();
            }
            if (entry.writes.empty() && !entry.read) {
                keys_.erase(found);
            }
        }
    }
}

std::span<const Write* const> Workspace::writes_to(const std::string& key) const {
    const auto found = keys_.find(key);
    if (found == keys_.end()) {
        return {};
    }
    return found->second.writes;
}

const Workspace::Read* Workspace::find_read(const std::string& command) const {
    const auto found = reads_.find(command);
    return found == reads_.end() ? nullptr : &found->second;
}

void Workspace::add_read(const std::string& command, std::span<const std::string> keys, Read read) {
    for (const auto& key : keys) {
        keys_[key].read = true;
    }
    reads_.emplace(command, std::move(read));
}

std::unique_ptr<KeyView> Workspace::take_view(std::string_view key, Entry& entry) {
    auto view = std::move(entry.view);
    if (!view) {
        view = std::make_unique<KeyView>(key, stored_);
        entry.applied = 0;
    }
    for (; entry.applied < entry.writes.size(); ++entry.applied) {
        view->apply(*entry.writes[entry.applied]);
    }
    return view;
}

std::vector<Words> Workspace::guards() {
    std::vector<Words> guards;
    // A view reads only its own key, so this adds no entry.
    for (auto& [key, entry] : keys_) {
        const auto never_fails = [](const Write* write) {
            return write->effect == Effect::replace || write->effect == Effect::expire;
        };
        if (!std::ranges::all_of(entry.writes, never_fails)) {
            take_view(key, entry)->add_guards(guards);
        }
    }
    return guards;
}

Plan Workspace::plan() {
    Plan plan;
    const auto all_guards = guards();
    plan.checks.array(all_guards.size());
    for (const auto& guard : all_guards) {
        plan.checks.texts(guard);
    }
    plan.checks.array(2 * reads_.size());
    for (const auto& [command, read] : reads_) {
        plan.checks.packed(command);
        plan.checks.text(read.fingerprint);
    }

    plan.body.array(keys_.size());
    for (const auto& [key, entry] : keys_) {
        plan.body.text(lock_field, key);
    }
    plan.body.array(writes_.size());
    for (const auto& write : writes_) {
        plan.body.texts(write.words);
    }

    if (writes_.empty()) {
        plan.script = Script::verify_reads;
    } else if (std::ranges::all_of(writes_, &Write::only_removes)) {
        plan.script = Script::commit_removals;
    }
    return plan;
}

}  // namespace jtx::detail::redis
