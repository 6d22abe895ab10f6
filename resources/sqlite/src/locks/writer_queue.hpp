#pragma once

#include <chrono>
#include <cstdint>
#include <filesystem>
#include <memory>
#include <optional>

#include "support/platform/byte_locks.hpp"

namespace jtx::detail::sqlite {

/// Lines up the processes that wait for one database's write lock. SQLite has no queue, so a
/// process that writes without a pause would keep the others out for good.
///
/// A waiter's ticket is a lock on one byte beside the database, at an offset made of the time
/// of its arrival. It costs no file, and goes when its process does. The line is only advice: where
/// the system has no such locks, everyone is first.
class WriterQueue {
public:
    /// A ticket older than `patience` is taken for that of a stopped process, and ignored.
    WriterQueue(std::filesystem::path database, std::chrono::milliseconds patience);

    /// Whether this process has had its share of time, and another waits. It asks the system only
    /// once for each share.
    [[nodiscard]] bool should_give_way() noexcept;
    /// Takes a ticket unless it has one, and says whether no earlier one is out.
    [[nodiscard]] bool first_in_line() noexcept;
    /// Whether another connection has a ticket.
    [[nodiscard]] bool anyone_waits() noexcept;
    /// Gives back the ticket, if there is one, and starts a new share.
    void leave() noexcept;

private:
    bool open_locks() noexcept;
    [[nodiscard]] bool anyone_before(std::uint64_t ticket) noexcept;

    std::filesystem::path database_;
    std::chrono::microseconds patience_;
    /// Empty before the first try, and null if there are no locks.
    std::optional<std::unique_ptr<ByteLocks>> locks_;
    std::uint64_t first_offset_ = 0;
    std::optional<std::uint64_t> ticket_;
    std::chrono::steady_clock::time_point share_ends_{};
};

}  // namespace jtx::detail::sqlite
