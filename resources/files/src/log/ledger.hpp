#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "log_format.hpp"

namespace jtx::detail::files {

/// A batch that holds its paths: its commit has begun, and it is not yet applied in full.
struct OpenBatch {
    /// Its `hold` record, or the `prepare` or `commit` record that has replaced that.
    std::shared_ptr<const Record> record;
    bool committed = false;
    /// Its takes and drops are durably done.
    bool taken = false;
    /// It was applied, but a power loss has undone the puts that the record still has.
    bool undone = false;
    /// It came here with a copy of the root.
    bool copied = false;

    [[nodiscard]] bool only_holds() const { return record->type == Record::Type::hold; }
};

/// A batch whose renames are made, though their folders may not be synced yet.
struct AppliedBatch {
    std::shared_ptr<const Record> record;
    /// A sync of one of its folders has failed, so that no later one proves it durable.
    bool doubted = false;
};

/// A transaction that waits for paths. Commits that come later let it go first.
struct Waiter {
    std::string name;
    std::vector<std::string> paths{};
};

/// What the records of one log add up to.
struct Ledger {
    void add(Record record);
    /// Opens an applied batch again. `rest` is its record without the puts that have lasted.
    void reopen(Record rest);
    /// Notes that the log is a copy, which was written under the identity `former` if that is
    /// known.
    void note_copy(std::optional<Identity> former);
    /// The fewest records that say the same, once the applied batches are durable.
    [[nodiscard]] std::vector<Record> summary() const;
    [[nodiscard]] bool open_batches_carry_files() const;

    std::uint64_t seed = 0;
    /// Empty in format 1.
    std::optional<std::uint64_t> place;
    std::uint64_t edition = 0;
    /// What `stamp_of` gave when the log was new. Empty if that was not recorded.
    std::optional<std::uint64_t> stamp;
    /// The oldest comes first.
    std::vector<Identity> former_identities;
    std::map<std::string, OpenBatch> open;
    /// The open batches that are undone, in log order: a later one may build on an earlier one.
    std::vector<std::string> undone;
    /// The open batches that have a label.
    std::map<TransactionId, std::string> prepared;
    /// In log order.
    std::vector<AppliedBatch> applied;
    /// In the order of their arrival. Some may have stopped waiting.
    std::vector<Waiter> waiters;
    std::map<TransactionId, Decision> decisions;
    /// Whether the log carries files for batches that have ended.
    bool carries_spent_files = false;

private:
    void begin(Record record);
    void advance(const Record& record);
};

}  // namespace jtx::detail::files
