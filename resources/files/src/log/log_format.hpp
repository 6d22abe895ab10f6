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
/// For a folder, the numbers sum up all that is in it.
struct Earlier {
    Kind kind = Kind::missing;
    /// Whether the numbers are known. Format 1 has them only for a file.
    bool described = false;
    std::uint64_t size = 0;
    std::uint32_t checksum = 0;
    std::uint64_t inode = 0;
    std::uint64_t modified = 0;
    std::uint64_t changed = 0;

    friend bool operator==(const Earlier&, const Earlier&) = default;
};

/// A small file that the log carries, so that its staged copy need not be durable at the commit.
struct CarriedFile {
    std::uint32_t mode = 0;
    std::uint32_t owner = 0;
    std::uint32_t group = 0;
    std::string bytes{};

    friend bool operator==(const CarriedFile&, const CarriedFile&) = default;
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
    std::optional<CarriedFile> carried{};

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
        synced,
        // Format 2 adds these.
        hold,
        wait,
        released,
        doubted,
        former,
        copied,
        stamp,
    };

    Type type = Type::header;
    /// Names one branch's slots, and its records.
    std::string batch{};
    /// A header's random seed, a former identity, a stamp, or how many bytes of the log are synced.
    std::uint64_t number = 0;
    /// In a header of format 2: stands for the folder in which the log was written.
    std::optional<std::uint64_t> place{};
    /// In a header of format 2: tells this log file from those before and after it.
    std::uint64_t edition = 0;
    std::optional<PreparedBranch> label{};
    std::optional<Decision> decision{};
    /// Takes and drops, each folder after what is in it; then puts, each folder before. In a hold,
    /// only their paths count.
    std::vector<Change> changes{};
    /// What a branch read, or waits for. A listing ends in a slash.
    std::vector<std::string> reads{};
    std::vector<TransactionId> forgotten{};

    [[nodiscard]] bool carries_files() const;
    /// Whether a log of format 1 can hold it.
    [[nodiscard]] bool fits_format_1() const;

    friend bool operator==(const Record&, const Record&) = default;
};

/// The records in a part of the log.
struct Scan {
    std::vector<Record> records;
    /// The offset in the log at which each of them ends.
    std::vector<std::uint64_t> ends;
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
