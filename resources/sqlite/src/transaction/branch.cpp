#include "branch.hpp"

#include "commit/commit.hpp"
#include "commit/foreign_keys.hpp"
#include "connection/probes.hpp"

namespace jtx::detail::sqlite {

// The gate and the connection go back at once, also after a failure: asking needs the gate.
template <class End>
void SqliteBranch::end_with(End&& end) {
    try {
        auto& held = session_.connection();
        const SqlChecker::Call call(held.checker(), Caller::jtx);
        session_.end_statements();
        end(held);
    } catch (...) {
        session_.give_back();
        throw;
    }
    session_.give_back();
}

void SqliteBranch::begin_migration(PutOff& put_off) {
    session_.as(Caller::jtx, [](Connection& held) {
        held.enforce_foreign_keys(false);
        held.checker().in_migration = true;
    });
    migration_ = &put_off;
}

bool SqliteBranch::wrote() {
    const bool wrote = session_.wrote();
    only_read_ = !wrote && session_.holds_write_lock();
    return wrote;
}

void SqliteBranch::check(NextStep next) {
    only_read_ = only_read_ && next == NextStep::release;
    session_.as(Caller::jtx, [&](Connection& held) {
        session_.end_statements();
        if (held.checker().exposed() && has_blob_open_for_writing(held)) {
            throw UsageError("a blob is still open for writing; close it before the commit");
        }
        check_deferred_keys(held);
        if (migration_ != nullptr) {
            check_all_keys(held);
        }
        if (session_.context().atomicity_required()) {
            require_atomic_commit(held);
        }
        // Where this database commits first, its own sync covers what it has read.
        if (next != NextStep::commit_first) {
            session_.await_what_was_read();
        }
        // Most of what can still fail is a full disk, or without WAL a reader that stays.
        if (next == NextStep::commit_in_turn) {
            flush_cache(held);
        }
    });
}

void SqliteBranch::commit() {
    end_with([&](Connection& /*held*/) { session_.commit(decides_); });
}

void SqliteBranch::rollback() {
    if (session_.is_open()) {
        // Under WAL a write can escape `wrote`, such as one by an SQL function to a blob. It must
        // not be lost, and there an empty commit waits for nobody.
        const bool keeps = only_read_ && session_.context().status() == Status::committing;
        end_with([&](Connection& held) {
            if (held.in_transaction()) {
                held.run(keeps && held.checker().wal() ? Control::commit : Control::rollback);
            }
        });
    }
}

void SqliteBranch::claim(const Decision& decision, std::span<const TransactionId> obsolete) {
    session_.as(Caller::jtx, [&](Connection& held) {
        shared_.decisions.claim(held, decision, obsolete);
        held.checker().written.main = true;
        if (session_.context().atomicity_required()) {
            require_atomic_commit(held);
        }
    });
    decides_ = Session::Decides::yes;
}

bool SqliteBranch::blocks_asking() const noexcept {
    return session_.holds_write_lock();
}

std::optional<Decision> SqliteBranch::read_decision(TransactionId transaction) {
    return session_.as(Caller::jtx, [&](Connection& held) {
        Wait wait(session_.context(), shared_.source.lock_timeout);
        return Decisions::read(held, transaction, wait);
    });
}

bool SqliteBranch::is_awaited() noexcept {
    return session_.holds_write_lock() && (shared_.source.file->writers().waiting() > 0 ||
                                           session_.connection().checker().waiter().anyone_waits());
}

void SqliteBranch::suspend() {
    if (session_.is_open()) {
        auto& checker = session_.connection().checker();
        const SqlChecker::Call call(checker, Caller::jtx);
        checker.recheck();
    }
}

}  // namespace jtx::detail::sqlite
