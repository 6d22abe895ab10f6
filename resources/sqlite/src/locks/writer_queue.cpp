#include "locks/writer_queue.hpp"

#include <algorithm>
#include <utility>

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

namespace jtx::detail::sqlite {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

constexpr auto share = 2ms;
constexpr std::chrono::milliseconds longest_patience = 10s;

// An offset is 16 bits of the database's inode number, then the time in microseconds.
constexpr int time_bits = 46;
constexpr std::uint64_t inode_mask = 0xFFFF;

std::int64_t ticket_for(Clock::time_point time) noexcept {
    const auto since = std::chrono::floor<std::chrono::microseconds>(time.time_since_epoch());
    return since.count() % (std::int64_t{1} << time_bits);
}

// These locks belong to the open folder, not to the process, and are apart from SQLite's own.
#ifdef F_OFD_SETLK
constexpr bool supported = sizeof(off_t) == sizeof(std::int64_t);
constexpr int set_lock = F_OFD_SETLK;
constexpr int get_lock = F_OFD_GETLK;
#else
constexpr bool supported = false;
constexpr int set_lock = F_SETLK;
constexpr int get_lock = F_GETLK;
#endif

// Returns the type of lock that the call leaves in its argument, or F_UNLCK if it fails.
int control(int folder, int command, short type, std::int64_t start, std::int64_t length) noexcept {
    struct flock lock{};
    lock.l_type = type;
    lock.l_whence = SEEK_SET;
    lock.l_start = static_cast<off_t>(start);
    lock.l_len = static_cast<off_t>(length);
    return ::fcntl(folder, command, &lock) == 0 ? lock.l_type : F_UNLCK;
}

}  // namespace

Turnstile::Turnstile(std::filesystem::path database, std::chrono::milliseconds patience)
    : database_(std::move(database)), patience_(std::min(patience, longest_patience)) {}

Turnstile::~Turnstile() {
    if (folder_ >= 0) {
        ::close(*folder_);
    }
}

bool Turnstile::should_give_way() noexcept {
    const auto now = Clock::now();
    if (now < share_ends_) {
        return false;
    }
    share_ends_ = now + share;
    return open_folder() && anyone_before(ticket_for(now));
}

bool Turnstile::first_in_line() noexcept {
    if (!open_folder()) {
        return true;
    }
    if (!ticket_) {
        ticket_ = ticket_for(Clock::now());
        control(*folder_, set_lock, F_RDLCK, first_offset_ + *ticket_, 1);
    }
    return !anyone_before(*ticket_);
}

void Turnstile::leave() noexcept {
    if (ticket_) {
        control(*folder_, set_lock, F_UNLCK, first_offset_ + *ticket_, 1);
        ticket_.reset();
        share_ends_ = Clock::now() + share;
    }
}

bool Turnstile::open_folder() noexcept {
    if (!folder_) {
        folder_ = -1;
        struct stat status{};
        if (supported && ::stat(database_.c_str(), &status) == 0) {
            first_offset_ = static_cast<std::int64_t>(status.st_ino & inode_mask) << time_bits;
            folder_ = ::open(database_.parent_path().c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
        }
    }
    return folder_ >= 0;
}

bool Turnstile::anyone_before(std::int64_t ticket) const noexcept {
    const auto oldest = std::max<std::int64_t>(ticket_for(Clock::now()) - patience_.count(), 0);
    return oldest < ticket &&
           control(*folder_, get_lock, F_WRLCK, first_offset_ + oldest, ticket - oldest) != F_UNLCK;
}

}  // namespace jtx::detail::sqlite
