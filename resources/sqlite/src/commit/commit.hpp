#pragma once

#include <exception>
#include <string>

#include "connection/connection.hpp"

// Committing, and making commits durable. Call these under a SqlChecker::Call for Caller::jtx.

namespace jtx::detail::sqlite {

/// Commits as durably as the connection's settings ask. Throws OutcomeUnknown or PartialCommit if
/// it fails and may have left something committed.
void commit_as_set(Connection& connection);
/// The same, but durably whatever the settings are. No statement or blob may be open.
void commit_durably(Connection& connection);

/// Makes durable all that has been committed, by anyone and under any setting. The connection
/// holds the write lock, or is in no transaction.
void sync_commits(Connection& connection, Wait& wait);
/// The same for the commits in the WAL up to `target`. Threads that call this share their syncs.
void sync_wal_up_to(Connection& connection, const WalPosition& target, Wait& wait);

/// Throws UsageError if the open transaction writes to several files that SQLite commits one by
/// one.
void require_atomic_commit(Connection& connection);

/// Whether a commit that failed with this extended result code may have happened all the same.
bool may_have_committed(int result) noexcept;

/// Calls `commit`, and turns a failure that leaves its outcome open into OutcomeUnknown.
template <class Commit>
void as_commit(Commit&& commit) {
    try {
        commit();
    } catch (const ResourceError& error) {
        if (may_have_committed(error.code())) {
            throw OutcomeUnknown("the commit failed midway: " + std::string(error.message()), {},
                                 std::current_exception());
        }
        throw;
    }
}

/// Calls `sync(Wait&)` for a commit that others can already see. Any failure is an OutcomeUnknown.
template <class Sync>
void sync_after_commit(Sync&& sync) {
    try {
        // Giving up on a slow disk would only lose the knowledge of the outcome.
        Wait wait(no_deadline, std::chrono::milliseconds::max());
        sync(wait);
    } catch (const std::exception& error) {
        const auto* ours = dynamic_cast<const Error*>(&error);
        throw OutcomeUnknown("the commit may not be durable: " +
                                 std::string(ours != nullptr ? ours->message() : error.what()),
                             {}, std::current_exception());
    }
}

}  // namespace jtx::detail::sqlite
