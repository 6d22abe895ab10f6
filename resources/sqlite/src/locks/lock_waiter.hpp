#pragma once

#include <chrono>

#include <jtx/wait.hpp>

#include "locks/database_file.hpp"
#include "locks/writer_queue.hpp"

namespace jtx::detail::sqlite {

/// How one connection waits when SQLite finds a lock taken. Its functions throw as Wait does.
class LockWaiter {
public:
    LockWaiter(sqlite3* connection, DatabaseFile& file, std::chrono::milliseconds lock_timeout);

    /// Calls `take_lock`, which takes the write lock, after the processes that have waited for it.
    template <class TakeLock>
    void in_line(Wait& wait, TakeLock&& take_lock) {
        const InLine place(*this);
        if (queue_.should_give_way()) {
            wait_until_first(wait);
        }
        take_lock();
    }

    /// Returns when it is worth trying the lock again. `tries` have been made before the last.
    void pause(Wait& wait, int tries);
    /// Whether another process waits for the write lock.
    [[nodiscard]] bool anyone_waits() noexcept { return queue_.anyone_waits(); }

private:
    struct InLine {
        explicit InLine(LockWaiter& owner) noexcept : waiter(owner) { waiter.in_line_ = true; }
        InLine(const InLine&) = delete;
        InLine& operator=(const InLine&) = delete;
        ~InLine() {
            waiter.in_line_ = false;
            waiter.queue_.leave();
        }
        LockWaiter& waiter;
    };

    void wait_until_first(Wait& wait);

    sqlite3* connection_;
    DatabaseFile& file_;
    WriterQueue queue_;
    bool in_line_ = false;
};

}  // namespace jtx::detail::sqlite
