#include "ledger.hpp"

#include <algorithm>
#include <utility>

namespace jtx::detail::files {
namespace {

using Type = Record::Type;

/// A root that is copied again and again remembers only so many identities.
constexpr std::size_t most_former_identities = 16;

/// What it takes to find out after a power loss whether the batch's renames have lasted.
Record renames_of(const Record& batch) {
    Record renames{.type = Type::commit, .batch = batch.batch, .changes = batch.changes};
    for (Change& change : renames.changes) {
        change.carried.reset();
    }
    return renames;
}

}  // namespace

void Ledger::add(Record record) {
    switch (record.type) {
        case Type::header:
            seed = record.number;
            place = record.place;
            edition = record.edition;
            break;
        case Type::stamp:
            stamp = record.number;
            break;
        case Type::former:
            former_identities.push_back({record.number});
            if (former_identities.size() > most_former_identities) {
                former_identities.erase(former_identities.begin());
            }
            break;
        case Type::keep:
            decisions[record.decision->transaction] = *record.decision;
            break;
        case Type::forget:
            for (const auto& transaction : record.forgotten) {
                decisions.erase(transaction);
            }
            break;
        case Type::wait: {
            const auto known = std::ranges::find(waiters, record.batch, &Waiter::name);
            Waiter& waiter =
                known != waiters.end() ? *known : waiters.emplace_back(Waiter{record.batch});
            waiter.paths.insert(waiter.paths.end(), record.reads.begin(), record.reads.end());
            break;
        }
        case Type::doubted:
            for (auto& batch : applied) {
                batch.doubted |= batch.record->batch == record.batch;
            }
            break;
        case Type::hold:
        case Type::prepare:
        case Type::commit:
            begin(std::move(record));
            break;
        default:
            advance(record);
    }
}

void Ledger::begin(Record record) {
    const std::string name = record.batch;
    if (const auto found = open.find(name); found != open.end() && !found->second.only_holds()) {
        return;
    }
    if (record.decision) {
        decisions[record.decision->transaction] = *record.decision;
    }
    if (record.label) {
        prepared[record.label->transaction] = name;
    }
    const bool committed = record.type == Type::commit;
    open[name] = {std::make_shared<const Record>(std::move(record)), committed};
}

void Ledger::advance(const Record& record) {
    const auto found = open.find(record.batch);
    if (found == open.end() || found->second.only_holds() != (record.type == Type::released)) {
        return;
    }
    OpenBatch& batch = found->second;
    batch.committed |= record.type == Type::decided;
    batch.taken |= record.type == Type::taken;
    batch.copied |= record.type == Type::copied;
    if (record.type == Type::applied) {
        applied.push_back({batch.record});
    } else if (record.type == Type::aborted && batch.record->decision) {
        decisions.erase(batch.record->decision->transaction);
    }
    if (record.type == Type::applied || record.type == Type::aborted ||
        record.type == Type::released) {
        if (batch.record->label) {
            prepared.erase(batch.record->label->transaction);
        }
        carries_spent_files |= batch.record->carries_files();
        std::erase(undone, record.batch);
        open.erase(found);
    }
}

void Ledger::reopen(Record rest) {
    const std::string name = rest.batch;
    std::erase_if(applied, [&](const AppliedBatch& batch) { return batch.record->batch == name; });
    if (rest.label) {
        prepared[rest.label->transaction] = name;
    }
    open[name] = {std::make_shared<const Record>(std::move(rest)), true, true, true};
    undone.push_back(name);
}

void Ledger::note_copy(std::optional<Identity> former) {
    if (former) {
        add({.type = Type::former, .number = former->value});
    }
    for (auto& [name, batch] : open) {
        batch.copied = !batch.only_holds();
    }
}

bool Ledger::open_batches_carry_files() const {
    return std::ranges::any_of(open,
                               [](const auto& one) { return one.second.record->carries_files(); });
}

std::vector<Record> Ledger::summary() const {
    std::vector<Record> records{
        {.type = Type::header, .number = seed, .place = place, .edition = edition}};
    for (const Identity former : former_identities) {
        records.push_back({.type = Type::former, .number = former.value});
    }
    for (const auto& [transaction, decision] : decisions) {
        records.push_back({.type = Type::keep, .decision = decision});
    }
    for (const auto& [record, doubted] : applied) {
        if (doubted) {
            records.push_back(renames_of(*record));
            records.push_back({Type::applied, record->batch});
            records.push_back({Type::doubted, record->batch});
        }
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
        if (batch.copied) {
            records.push_back({Type::copied, name});
        }
    }
    // Whoever reads the new log finds out for itself that they are undone.
    for (const auto& name : undone) {
        records.push_back({Type::applied, name});
    }
    return records;
}

}  // namespace jtx::detail::files
