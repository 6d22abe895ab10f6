#include "lock_waiter.hpp"

#include <algorithm>

#include <sqlite3.h>

#include "support/clock.hpp"
#include "support/platform/sleep.hpp"

namespace jtx::detail::sqlite {
namespace {

using namespace std::chrono_literals;

constexpr std::string_view a_lock = "a lock on the database that another connection holds";

// A process ahead in the line may have been stopped, so the lock is also tried without being first.
constexpr auto skip_the_line_after = 250ms;

// Naps stay short: while the next in line sleeps, nobody writes.
void nap(Wait& wait, int naps) {
    const auto length = std::min<std::chrono::microseconds>(50us + naps * 10us, 2ms);
    sleep_until(std::min(wait.check(a_lock), Clock::now() + length));
}

}  // namespace

LockWaiter::LockWaiter(sqlite3* connection, DatabaseFile& file,
                       std::chrono::milliseconds lock_timeout)
    : connection_(connection), file_(file), queue_(file.path(), lock_timeout) {}

void LockWaiter::pause(Wait& wait, int tries) {
    if (const auto holder = file_.own_lock_holder(connection_)) {
        throw SelfDeadlock("would wait for a lock on the database that " + *holder +
                           " holds on this thread; without WAL, readers and the writer exclude "
                           "each other");
    }
    // A writer that waits for readers has the write lock, and so is past the line.
    if (in_line_ && sqlite3_txn_state(connection_, "main") != SQLITE_TXN_WRITE &&
        !queue_.first_in_line()) {
        wait_until_first(wait);
    } else {
        nap(wait, tries);
    }
}

void LockWaiter::wait_until_first(Wait& wait) {
    const auto now = Clock::now();
    // Half of what is left at most, so that the line alone never makes a wait run out.
    const auto give_up =
        now + std::min<Clock::duration>(skip_the_line_after, (wait.end() - now) / 2);
    for (int naps = 0; !queue_.first_in_line(); ++naps) {
        nap(wait, naps);
        if (Clock::now() >= give_up) {
            return;
        }
    }
}

}  // namespace jtx::detail::sqlite
