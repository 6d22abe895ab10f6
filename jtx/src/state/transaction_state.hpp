#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <mutex>
#include <vector>

#include "state/manager_state.hpp"
#include "state/enlistment.hpp"
#include "state/request_stack.hpp"
#include "state/hooks.hpp"

namespace jtx::detail {

/// Why a transaction can only roll back.
struct Mark {
    std::string by;
    std::string reason;
    std::exception_ptr cause{};
    /// The savepoint whose rollback lifts it, counted from 1. 0 is for good.
    std::size_t level = 0;
};

/// A savepoint, as the unit remembers it.
struct Savepoint {
    std::uint64_t request;
    std::size_t hooks;
    Clock::time_point started;
    /// Whether it covers the work of a thread that attached to a request outside it.
    bool covers_outsider = false;
};

/// A prepared branch of another transaction, and where it is.
struct Holder {
    Slot* slot;
    PreparedBranch label;
};

/// A physical transaction, or a stretch without one: what a group of requests shares.
class Unit {
    // First, so that the resources outlive the branches.
    const std::shared_ptr<Engine> engine_;

public:
    /// Takes the scope and the name out of `mode`. Throws UsageError if the engine is closed.
    Unit(std::shared_ptr<Engine> engine, bool is_transactional, Mode& mode, Deadline its_deadline);
    Unit(const Unit&) = delete;
    Unit& operator=(const Unit&) = delete;

    [[nodiscard]] Engine& engine() const noexcept { return *engine_; }
    [[nodiscard]] Status status() const noexcept { return status_; }
    [[nodiscard]] bool ended() const noexcept { return ended_; }
    /// Whether it came from the parent through fork(). Its mutexes must then be left alone.
    [[nodiscard]] bool inherited() const noexcept { return generation_ != process_generation(); }

    [[nodiscard]] Place place(std::string_view resource = {}) const noexcept {
        return {id, name, resource};
    }
    template <class E>
    [[noreturn]] void fail(E error, std::string_view resource = {}) const {
        throw located(std::move(error), place(resource));
    }
    /// Keeps `warning` for the error handler, which is told once the unit holds no locks.
    void warn(const Error& warning, std::string_view resource = {}) noexcept;
    void emit(EventKind kind, Clock::time_point since, std::string_view resource,
              std::string_view detail = {}) const noexcept;

    /// Waits until no other thread is working in the unit. Throws UsageError in a fork's child.
    [[nodiscard]] std::unique_lock<std::recursive_mutex> take_turn();

    /// Returns false if it is too late: the commit is past its point of no return.
    bool mark(Mark mark) noexcept;
    /// Marks the request's level, or for good if the whole unit is overdue.
    void mark_timed_out(const Frame& frame, const std::exception_ptr& cause) noexcept;
    void lift_marks(std::size_t level) noexcept;
    [[nodiscard]] bool marked_for_good() const noexcept;
    /// The first mark that stands, as an exception, or null.
    [[nodiscard]] std::exception_ptr first_mark() const;
    /// Throws Timeout if the request is overdue, and otherwise RolledBack if there is a mark.
    void check(const Frame& frame, std::string_view resource = {});

    /// Moves on towards the commit. Throws if there is a mark or a guest.
    void advance(Status status);
    /// The same, but returns false instead of throwing.
    bool try_advance(Status status) noexcept;
    void set_status(Status status) noexcept;
    /// Counts the unit out of its engine.
    void end() noexcept;

    /// Counts a thread that joins through `attach`. Throws UsageError if the unit is ending.
    void add_guest();
    void remove_guest() noexcept { --guests_; }
    [[nodiscard]] bool has_guests() const noexcept { return guests_ > 0; }
    /// The branches are suspended while the unit is no thread's current one.
    void enter_thread() noexcept;
    void leave_thread() noexcept;

    std::uint64_t next_request() noexcept { return ++requests_; }
    /// Notes that a request was ended out of turn. Returns false if that was known.
    bool drop(std::uint64_t request) noexcept;
    [[nodiscard]] bool is_dropped(std::uint64_t request) const noexcept;

    const bool transactional;
    const TransactionId id;
    const Isolation isolation;
    const bool read_only;
    const Deadline deadline;
    const Scope scope;
    const std::string name;
    const Clock::time_point started;

    std::atomic<bool> has_begun{false};
    std::atomic<bool> deadline_lifted{false};
    /// The resource that its thread is beginning just now, if any.
    std::atomic<const Slot*> beginning{nullptr};

    /// Guards the members that follow, and every call to a branch.
    std::recursive_mutex turn;
    std::vector<std::unique_ptr<Enlistment>> enlistments;
    std::vector<Savepoint> savepoints;
    Hooks hooks;
    std::map<const void*, std::shared_ptr<void>> values;
    std::vector<Error> warnings;
    /// Met while the unit held the lock that asking about it takes; settled at the end.
    std::optional<Holder> unsettled;
    /// How many operations are running, inside each other, and how many of them admit savepoints.
    int operations = 0;
    int streams = 0;
    bool committing = false;
    /// Detached by `suspend()`.
    bool parked = false;

private:
    void tell_branches(void (Branch::*change)()) noexcept;

    const std::uint64_t generation_ = process_generation();
    std::atomic<Status> status_;
    std::atomic<bool> ended_{false};
    std::atomic<int> guests_{0};
    std::atomic<std::uint64_t> requests_{0};
    int threads_ = 1;  // guarded by `turn`

    // Never held for long, so that any thread can mark at any time.
    mutable std::mutex state_mutex_;
    std::vector<Mark> marks_;  // each on a lower level than the one before
    std::vector<std::uint64_t> dropped_;
    std::atomic<bool> has_dropped_{false};
};

/// Its `Mode::name`.
inline const std::string& name_of(const Frame& frame) noexcept {
    return frame.role == Role::opener ? frame.unit->name : frame.name;
}

/// Such as `request "checkout"`.
std::string describe_request(const Frame& frame);

}  // namespace jtx::detail
