#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "log/log_format.hpp"

namespace jtx::detail::files {

/// The paths that some work depends on and changes, in the form of Site::stored. A folder's
/// listing counts as the folder's path with a slash added.
struct Footprint {
    std::set<std::string, std::less<>> read;
    std::set<std::string, std::less<>> written;

    void add_written(const std::string& path);
    /// A path at which this work and a logged batch get in each other's way, if there is one.
    [[nodiscard]] std::optional<std::string> meets(const Record& batch) const;
};

/// A batch that is prepared, or committed and not yet applied in full. It holds its paths.
struct OpenBatch {
    std::shared_ptr<const Record> record;
    bool committed = false;
    /// Its takes and drops are durably done.
    bool taken = false;
    /// It was applied, but a power loss has undone some of its puts.
    bool undone = false;
};

/// What the records of one log add up to.
struct Ledger {
    void add(Record record);
    /// Takes the place of an `applied` record that a power loss has made untrue.
    void add_undone(const std::string& batch);
    /// The fewest records that say the same, once the applied batches are durable.
    [[nodiscard]] std::vector<Record> summary() const;

    std::uint64_t seed = 0;
    std::map<std::string, OpenBatch> open;
    /// The open batches that are undone, in log order: a later one may build on an earlier one.
    std::vector<std::string> undone;
    /// The open batches that have a label.
    std::map<TransactionId, std::string> prepared;
    /// In log order. Their folders may not be synced yet.
    std::vector<std::shared_ptr<const Record>> applied;
    std::map<TransactionId, Decision> decisions;
};

}  // namespace jtx::detail::files
