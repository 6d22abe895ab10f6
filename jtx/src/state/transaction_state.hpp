#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <mutex>
#include <vector>

#include "base/process.hpp"
#include "state/enlistment.hpp"
#include "state/hooks.hpp"
#include "state/manager_state.hpp"
#include "state/request_stack.hpp"

namespace jtx::detail {

/// Why a transaction can only roll back.
struct RollbackMark {
    std::string by;
    std::string reason;
    std::exception_ptr cause{};
    /// The savepoint whose rollback lifts the mark, counted from 1. Nothing lifts a mark of level
    /// 0.
    std::size_t level = 0;
    /// Whether the transaction could have gone on, had the failed work been a nested request.
    bool nesting_helps = false;
};

/// What the transaction remembers of a savepoint.
struct Savepoint {
    std::uint64_t number;
    std::size_t hooks;
    Clock::time_point started;
    /// Whether it covers the work of a thread that attached to a request outside it.
    bool covers_outsider = false;
};

/// A prepared branch of another transaction, and where it is.
struct BranchInResource {
    ResourceEntry* entry;
    PreparedBranch label;
};

/// What the requests of one physical transaction share. Requests that run outside a transaction
/// share one too, whose `transactional` is false.
class TransactionState : public std::enable_shared_from_this<TransactionState> {
    // It comes first, so that the resources outlive the branches.
    const std::shared_ptr<ManagerState> manager_;

public:
    /// Moves the scope and the name out of `mode`. Throws UsageError if the manager is closed.
    TransactionState(std::shared_ptr<ManagerState> manager, bool is_transactional, Mode& mode,
                     Deadline its_deadline);
    TransactionState(const TransactionState&) = delete;
    TransactionState& operator=(const TransactionState&) = delete;

    [[nodiscard]] ManagerState& manager() const noexcept { return *manager_; }
    [[nodiscard]] Status status() const noexcept { return status_; }
    [[nodiscard]] bool ended() const noexcept { return ended_; }
    /// Whether it came from the parent through fork(). Its mutexes must then be left alone.
    [[nodiscard]] bool inherited() const noexcept { return generation_ != process_generation(); }

    [[nodiscard]] ErrorLocation location(std::string_view resource = {}) const noexcept {
        return {id, name, resource, !transactional};
    }
    template <class E>
    [[noreturn]] void fail(E error, std::string_view resource = {}) const {
        throw located(std::move(error), location(resource));
    }
    /// Keeps `warning` for the error handler, which is told once the transaction holds no locks.
    void warn(const Error& warning, std::string_view resource = {}) noexcept;
    void emit(EventKind kind, Clock::time_point since, std::string_view resource,
              std::string_view detail = {}) const noexcept;

    /// Waits until no other thread works in the transaction. Throws UsageError in the child of a
    /// fork().
    [[nodiscard]] std::unique_lock<std::recursive_mutex> lock_work();

    /// Returns false if it is too late: the commit is past its point of no return.
    bool mark(RollbackMark mark) noexcept;
    /// Marks the request's savepoint, or the whole transaction if that is overdue too.
    void mark_timed_out(const OpenRequest& request, const std::exception_ptr& cause) noexcept;
    void lift_marks(std::size_t level) noexcept;
    [[nodiscard]] bool marked_for_good() const noexcept;
    /// The earliest mark that has not been lifted, as a RolledBack, or null.
    [[nodiscard]] std::exception_ptr first_mark() const;
    /// Throws Timeout if the request is overdue, and otherwise RolledBack if there is a mark.
    void check(const OpenRequest& request, std::string_view resource = {});

    /// Moves on towards the commit. Throws if it is marked, or if another thread is attached.
    void advance(Status status);
    /// The same, but returns false instead of throwing.
    bool try_advance(Status status) noexcept;
    void set_status(Status status) noexcept;
    /// Tells the manager that the transaction is over.
    void end() noexcept;

    /// Counts a thread that joins through `attach`. Throws UsageError if the transaction is ending.
    void attach_thread();
    void detach_thread() noexcept { --attached_threads_; }
    [[nodiscard]] bool has_attached_threads() const noexcept { return attached_threads_ > 0; }
    /// Whether a thread besides the calling one takes part. The owner of a detached transaction
    /// does not count, since it is on no thread while another is attached.
    [[nodiscard]] bool is_shared() const noexcept { return attached_threads_ > (detached ? 1 : 0); }
    /// A detached transaction remembers the thread that used it last. That thread is probably an
    /// event loop, which cannot go on with the transaction while it waits for something else.
    void note_thread() noexcept { last_thread_ = thread_number(); }
    [[nodiscard]] std::uint64_t last_thread() const noexcept { return last_thread_; }
    [[nodiscard]] bool was_last_on_this_thread() const noexcept {
        return detached && last_thread_ == thread_number();
    }
    /// The branches are suspended while this is no thread's current transaction.
    void enter_thread() noexcept;
    void leave_thread() noexcept;

    std::uint64_t next_request_number() noexcept { return ++requests_; }
    /// Notes that a request was ended out of order. Returns false if that was known.
    bool drop(std::uint64_t number) noexcept;
    [[nodiscard]] bool is_dropped(std::uint64_t number) const noexcept;

    const bool transactional;
    const TransactionId id;
    const Isolation isolation;
    const bool read_only;
    const Deadline deadline;
    const Scope scope;
    const std::string name;
    const Clock::time_point started;

    /// It is set once, before any other thread can see the transaction.
    bool detached = false;
    /// Whether a native handle of a detached transaction was used, which takes no lock of jtx's.
    std::atomic<bool> lent_native_handle{false};
    std::atomic<bool> has_begun{false};
    std::atomic<bool> deadline_lifted{false};
    /// The resource that its thread is beginning just now, or the database in which it waits for a
    /// lock. Whoever is in its way there may need one of its pooled connections.
    std::atomic<const ResourceEntry*> waiting_in{nullptr};

    /// Guards the members that follow, and every call to a branch.
    std::recursive_mutex work_mutex;
    std::vector<std::unique_ptr<Enlistment>> enlistments;
    std::vector<Savepoint> savepoints;
    Hooks hooks;
    std::map<const void*, std::shared_ptr<void>> values;
    std::vector<Error> warnings;
    /// This transaction met another's prepared branch, but held a lock that kept it from looking up
    /// the outcome. It looks that up and finishes the branch once it has rolled back.
    std::optional<BranchInResource> unsettled;
    /// How many operations are running inside each other. Those that are `streams` allow
    /// savepoints.
    int operations = 0;
    int streams = 0;
    bool committing = false;
    /// Whether `suspend()` has taken it off its thread, or it is detached and between two calls.
    bool suspended = false;

private:
    void tell_branches(void (Branch::*change)()) noexcept;

    const std::uint64_t generation_ = process_generation();
    std::atomic<Status> status_;
    std::atomic<bool> ended_{false};
    std::atomic<int> attached_threads_{0};
    std::atomic<std::uint64_t> requests_{0};
    std::atomic<std::uint64_t> last_thread_{0};
    int threads_ = 1;  // guarded by `work_mutex`

    // It is never held for long, so that any thread can mark the transaction at any time.
    mutable std::mutex state_mutex_;
    std::vector<RollbackMark> marks_;  // each on a lower level than the one before
    std::vector<std::uint64_t> dropped_;
    std::atomic<bool> has_dropped_{false};
};

/// The request's `Mode::name`.
inline const std::string& name_of(const OpenRequest& request) noexcept {
    return request.role == Role::opener ? request.transaction->name : request.name;
}

/// Ends a message about requests that were used in the wrong order, or on the wrong thread.
inline constexpr const char* hint_at_detached =
    " (coroutines and other tasks that share threads need manager.detached())";

/// Such as `request "checkout"`.
std::string describe_request(const OpenRequest& request);

}  // namespace jtx::detail
