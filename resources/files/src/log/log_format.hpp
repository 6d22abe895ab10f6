#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <jtx/records.hpp>

#include "disk/disk.hpp"

// The text of the log, as docs/file-log.md gives it.

namespace jtx::detail::files {

/// What a target was before a commit, so that recovery can tell whether someone has edited it.
struct Earlier {
    Kind kind = Kind::missing;
    std::uint64_t size = 0;
    std::uint32_t checksum = 0;
    std::uint64_t inode = 0;
    std::uint64_t modified = 0;
    std::uint64_t changed = 0;

    friend bool operator==(const Earlier&, const Earlier&) = default;
};

/// One rename between a path and a numbered slot in the staging folder.
struct Change {
    enum class Type {
        take,  ///< From the path to the slot, for a later `put`.
        drop,  ///< From the path to the slot, to be deleted there.
        put,   ///< From the slot to the path.
    };

    Type type = Type::put;
    std::uint64_t slot = 0;
    /// In the form of Site::stored.
    std::string path{};
    Earlier earlier{};

    friend bool operator==(const Change&, const Change&) = default;
};

struct Record {
    enum class Type {
        header,
        commit,
        prepare,
        decided,
        taken,
        applied,
        aborted,
        keep,
        forget,
        synced
    };

    Type type = Type::header;
    /// Names one branch's slots, and its records.
    std::string batch{};
    /// A header's random seed, or how many bytes of the log are synced.
    std::uint64_t number = 0;
    std::optional<PreparedBranch> label{};
    std::optional<Decision> decision{};
    /// Takes and drops, each folder after what is in it; then puts, each folder before.
    std::vector<Change> changes{};
    /// What a prepared branch read. A listing ends in a slash.
    std::vector<std::string> reads{};
    std::vector<TransactionId> forgotten{};

    friend bool operator==(const Record&, const Record&) = default;
};

/// The records in a stretch of the log.
struct Scan {
    std::vector<Record> records;
    /// How many bytes they take.
    std::size_t length = 0;
    /// Whether anything but zeros follows them.
    bool torn = false;
    /// Whether what follows them had been synced, and so is no torn tail.
    bool damaged = false;
};

/// CRC-32, as in zlib.
std::uint32_t checksum(std::string_view bytes);
/// The record as one line.
std::string encode(const Record& record);
/// Reads the `text` that starts at byte `offset` of the log. Throws for a newer format.
Scan scan(std::string_view text, std::uint64_t offset);

}  // namespace jtx::detail::files
