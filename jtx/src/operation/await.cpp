#include "recovery/settle.hpp"
#include "state/in_progress.hpp"

// What a transaction does when it meets a key, path or row that another's prepared branch holds.
// A live owner ends its branch soon, so the transaction first just waits. Then it asks the decider,
// at growing intervals, and finishes the branch itself once there is an answer.

namespace jtx {
namespace detail {
namespace {

using namespace std::chrono_literals;

// How long an owner is left alone, if it is in another process and if it is in this one.
constexpr auto owner_grace = 10ms;
constexpr auto local_owner_grace = 250ms;

// How long the first question may take; later ones get as long as the wait has lasted. The limit is
// short under a lock, so that a cycle is noticed soon.
constexpr auto question_limit = 250ms;
constexpr auto question_limit_under_lock = 50ms;

// How long a transaction goes on waiting while others wait for it: for a decider that is busy, and
// for a branch that it cannot settle.
constexpr auto busy_limit = 500ms;
constexpr auto in_doubt_limit = 2s;

bool thread_blocks_asking(const Enlistment& self) {
    bool blocks = self.branch && self.branch->blocks_asking();
    for_each_branch_of_thread(
        [&](const Enlistment& own) { blocks = blocks || own.branch->blocks_asking(); });
    return blocks;
}

// One call of Context::await. What lasts from call to call is in `Enlistment::met`.
class Meeting {
public:
    Meeting(Enlistment& self, const PreparedBranch& label, std::string_view what, Wait& wait)
        : self_(self), met_(self.met), holder_{&self.entry, label}, what_(what), wait_(wait) {}

    void wait_or_settle() {
        const auto transaction = holder_.label.transaction;
        const auto over = wait_.end();
        const auto now = Clock::now();
        const bool has_decider = !holder_.label.deciders.empty();
        if (met_.transaction != transaction) {
            met_ = {transaction, now, now + (has_decider ? owner_grace : undecided_grace)};
        }
        const bool under_lock = thread_blocks_asking(self_);
        // The thread that is asking may be waiting for this one's lock, so its holder never sleeps.
        const auto work = InProgress::on(transaction);
        if (now < over && (work == InProgress::Work::asking
                               ? !under_lock
                               : work && (now < met_.since + local_owner_grace || !has_decider))) {
            InProgress::wait_for(transaction, wait_.check(awaited()));
            met_.next_question = std::max(met_.next_question, Clock::now() + owner_grace);
            return;
        }
        // The wait does not run out before the decider has had its say.
        if (now >= met_.next_question || (now >= over && has_decider)) {
            const InProgress asking(transaction, InProgress::Work::asking);
            const bool overtaken = !asking.is_first() && !work;
            if (overtaken || ask_and_settle(under_lock, over)) {
                return;
            }
        }
        pause();
    }

private:
    [[nodiscard]] std::string held() const {
        return std::string(what_) + " is held by the prepared transaction " +
               to_string(holder_.label.transaction);
    }

    [[nodiscard]] std::string awaited() const {
        return std::string(what_) + ", which the prepared transaction " +
               to_string(holder_.label.transaction) + " holds" +
               (met_.obstacle.empty() ? "" : " (" + met_.obstacle + ")");
    }

    [[nodiscard]] InDoubt in_doubt() const {
        return {held() + ", and " + met_.obstacle, holder_.label.transaction};
    }

    // Returns true if the branch is probably gone.
    bool ask_and_settle(bool under_lock, Deadline over) {
        const auto asked_at = Clock::now();
        const auto waited = std::chrono::ceil<std::chrono::milliseconds>(asked_at - met_.since);
        RecoveryTimeouts timeouts(
            std::max(waited, under_lock ? question_limit_under_lock : question_limit),
            std::max(waited, question_limit), self_.deadline());
        ResourceFinder finder(self_.transaction.manager(), timeouts);
        const auto ruling = ask_decider(finder, holder_, &self_);
        const auto now = Clock::now();
        met_.next_question = now;
        met_.obstacle = ruling.reason;
        met_.in_doubt = !ruling.is_final() && ruling.kind != Ruling::Kind::busy;
        if (ruling.kind == Ruling::Kind::locked_here && now >= met_.since + local_owner_grace) {
            throw SelfDeadlock(held() + ", and " + ruling.reason);
        }
        if (ruling.kind == Ruling::Kind::own_lock) {
            if (&ruling.lock_holder->transaction != &self_.transaction) {
                throw SelfDeadlock(held() + ", and " + ruling.reason);
            }
            give_way();
        }
        if (ruling.is_final()) {
            // If the question had to wait for the claim, the owner was alive a moment ago.
            if (now > asked_at + 2ms && now + owner_grace < over &&
                !std::exchange(met_.had_answer, true)) {
                met_.next_question = now + owner_grace;
                return true;
            }
            met_.obstacle = settle_met_branch(finder, holder_, ruling);
            met_.in_doubt = !met_.obstacle.empty();
            // A branch that outlives its finish must not keep the caller spinning.
            if (!met_.in_doubt && !std::exchange(met_.was_finished, true)) {
                return true;
            }
        }
        if (ruling.kind != Ruling::Kind::busy) {
            met_.next_question = now + std::min<Clock::duration>(now - met_.since, 1s);
        } else if (may_be_in_cycle(ruling, now) && is_awaited()) {
            give_way();
        }
        if (met_.in_doubt && now >= met_.since + in_doubt_limit && is_awaited()) {
            throw in_doubt();
        }
        return false;
    }

    // Asking under a lock goes against the order of locks. If a transaction of this process other
    // than the owner has the decider's lock, it is the one in the way. Otherwise only time tells.
    [[nodiscard]] bool may_be_in_cycle(const Ruling& ruling, Clock::time_point now) const {
        return now >= met_.since + busy_limit ||
               (ruling.decider != nullptr && ruling.decider->lock_holders > 0 &&
                InProgress::on(holder_.label.transaction) != InProgress::Work::committing);
    }

    [[nodiscard]] bool is_awaited() const {
        return self_.holds_up_others() || (self_.branch && self_.branch->is_awaited());
    }

    // Lets go of the locks by rolling back. The branch is settled after that.
    [[noreturn]] void give_way() {
        self_.transaction.unsettled = holder_;
        const auto conflict = std::make_exception_ptr(
            Conflict(held() + ", which is settled when this one has rolled back"));
        self_.abandon(conflict);
        std::rethrow_exception(conflict);
    }

    void pause() {
        try {
            wait_.pause(awaited());
        } catch (const Conflict&) {
            if (met_.in_doubt) {
                throw in_doubt();
            }
            throw;
        }
    }

    Enlistment& self_;
    MetBranch& met_;
    const BranchInResource holder_;
    std::string_view what_;
    Wait& wait_;
};

}  // namespace
}  // namespace detail

void Context::await(const PreparedBranch& holder, std::string_view what, Wait& wait) {
    auto& self = static_cast<detail::Enlistment&>(*this);
    try {
        detail::Meeting(self, holder, what, wait).wait_or_settle();
    } catch (...) {
        if (!detail::InProgress::on(holder.transaction)) {
            self.transaction.manager().schedule_recovery(self.entry);
        }
        throw;
    }
}

}  // namespace jtx
