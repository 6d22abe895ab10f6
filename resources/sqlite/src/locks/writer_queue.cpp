#include "writer_queue.hpp"

#include <algorithm>
#include <exception>
#include <utility>

#include "support/clock.hpp"
#include "support/platform/file_identity.hpp"

namespace jtx::detail::sqlite {
namespace {

using namespace std::chrono_literals;

constexpr auto share = 2ms;
constexpr std::chrono::milliseconds longest_patience = 10s;

// An offset is 16 bits of the database's inode number, then the time in microseconds.
constexpr int time_bits = 46;
constexpr std::uint64_t inode_mask = 0xFFFF;

std::uint64_t ticket_for(Clock::time_point time) noexcept {
    const auto since = std::chrono::floor<std::chrono::microseconds>(time.time_since_epoch());
    return static_cast<std::uint64_t>(since.count()) % (std::uint64_t{1} << time_bits);
}

// The line is only advice, so a call that fails counts as "no".
template <class Call>
bool or_no(const Call& call) noexcept {
    try {
        return call();
    } catch (const std::exception&) {
        return false;
    }
}

}  // namespace

WriterQueue::WriterQueue(std::filesystem::path database, std::chrono::milliseconds patience)
    : database_(std::move(database)), patience_(std::min(patience, longest_patience)) {}

bool WriterQueue::should_give_way() noexcept {
    const auto now = Clock::now();
    if (now < share_ends_) {
        return false;
    }
    share_ends_ = now + share;
    return anyone_waits();
}

bool WriterQueue::anyone_waits() noexcept {
    return open_locks() && anyone_before(ticket_for(Clock::now()));
}

bool WriterQueue::first_in_line() noexcept {
    if (!open_locks()) {
        return true;
    }
    if (!ticket_) {
        ticket_ = ticket_for(Clock::now());
        or_no([&] {
            return (*locks_)->try_lock(first_offset_ + *ticket_, 1, ByteLocks::Kind::shared);
        });
    }
    return !anyone_before(*ticket_);
}

void WriterQueue::leave() noexcept {
    if (ticket_) {
        (*locks_)->unlock(first_offset_ + *ticket_, 1);
        ticket_.reset();
        share_ends_ = Clock::now() + share;
    }
}

bool WriterQueue::open_locks() noexcept {
    if (locks_) {
        return *locks_ != nullptr;
    }
    locks_.emplace();
    return or_no([&] {
        first_offset_ = (identity_of(database_).value().inode & inode_mask) << time_bits;
        return (*locks_ = ByteLocks::beside(database_)) != nullptr;
    });
}

bool WriterQueue::anyone_before(std::uint64_t ticket) noexcept {
    const auto now = ticket_for(Clock::now());
    const auto oldest = now - std::min(now, static_cast<std::uint64_t>(patience_.count()));
    return oldest < ticket && or_no([&] {
               return (*locks_)->locked_by_another(first_offset_ + oldest, ticket - oldest);
           });
}

}  // namespace jtx::detail::sqlite
