#include "log/ledger.hpp"

#include <utility>

#include "disk/paths.hpp"

namespace jtx::detail::files {

using Type = Record::Type;

void Footprint::add_written(const std::string& path) {
    written.insert(path);
    written.insert(parent_of(path) + "/");
}

std::optional<std::string> Footprint::meets(const Record& batch) const {
    for (const auto& change : batch.changes) {
        const std::string_view path = change.path;
        if (read.contains(path) || read.contains(parent_of(path) + "/")) {
            return change.path;
        }
        for (auto end = path.size(); end != 0 && end != path.npos; end = path.rfind('/', end - 1)) {
            if (written.contains(path.substr(0, end))) {
                return change.path;
            }
        }
    }
    for (const auto& path : batch.reads) {
        if (written.contains(path)) {
            return path;
        }
    }
    return std::nullopt;
}

void Ledger::add(Record record) {
    const Type type = record.type;
    const std::string name = record.batch;
    if (type == Type::header) {
        seed = record.number;
    }
    if (record.decision) {
        decisions[record.decision->transaction] = *record.decision;
    }
    for (const auto& transaction : record.forgotten) {
        decisions.erase(transaction);
    }
    const auto found = open.find(name);
    if (found == open.end()) {
        if (record.label) {
            prepared[record.label->transaction] = name;
        }
        if (type == Type::commit || type == Type::prepare) {
            open[name] = {std::make_shared<const Record>(std::move(record)), type == Type::commit};
        }
        return;
    }
    OpenBatch& batch = found->second;
    batch.committed |= type == Type::decided;
    batch.taken |= type == Type::taken;
    if (type == Type::applied) {
        applied.push_back(batch.record);
    } else if (type == Type::aborted && batch.record->decision) {
        decisions.erase(batch.record->decision->transaction);
    }
    if (type == Type::applied || type == Type::aborted) {
        if (batch.record->label) {
            prepared.erase(batch.record->label->transaction);
        }
        std::erase(undone, name);
        open.erase(found);
    }
}

void Ledger::add_undone(const std::string& batch) {
    if (!std::exchange(open.at(batch).undone, true)) {
        undone.push_back(batch);
    }
}

std::vector<Record> Ledger::summary() const {
    std::vector<Record> records{{.type = Type::header, .number = seed}};
    for (const auto& [transaction, decision] : decisions) {
        records.push_back({.type = Type::keep, .decision = decision});
    }
    for (const auto& [name, batch] : open) {
        auto& decision = records.emplace_back(*batch.record).decision;
        if (decision && !decisions.contains(decision->transaction)) {
            decision.reset();
        }
        if (batch.committed && batch.record->label) {
            records.push_back({Type::decided, name});
        }
        if (batch.taken) {
            records.push_back({Type::taken, name});
        }
    }
    for (const auto& name : undone) {
        records.push_back({Type::applied, name});
    }
    return records;
}

}  // namespace jtx::detail::files
