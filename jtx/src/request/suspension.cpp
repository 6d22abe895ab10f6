#include "request/suspension.hpp"

#include <algorithm>
#include <map>

#include "commit/commit.hpp"
#include "request/requests.hpp"

namespace jtx::detail {
namespace {

// The suspended transactions that have a deadline, earliest first.
struct Parked {
    std::mutex mutex;
    std::map<std::pair<Deadline, TransactionId>, std::shared_ptr<Unit>> units;
    std::atomic<Deadline> earliest{no_deadline};

    void note_earliest() { earliest = units.empty() ? no_deadline : units.begin()->first.first; }
};

// Never destroyed, since a token may be dropped by the destructor of a static.
Parked& parked() {
    static auto* const instance = new Parked;
    return *instance;
}

void set_parked(const std::vector<Frame>& frames, bool is_parked) {
    for (const auto& frame : frames) {
        auto& unit = *frame.unit;
        if (frame.role != Role::opener || unit.inherited()) {
            continue;
        }
        const std::lock_guard turn(unit.turn);
        unit.parked = is_parked;
        if (unit.transactional && unit.deadline != no_deadline) {
            auto& list = parked();
            const std::lock_guard lock(list.mutex);
            if (is_parked) {
                list.units[{unit.deadline, unit.id}] = frame.unit;
            } else {
                list.units.erase({unit.deadline, unit.id});
            }
            list.note_earliest();
        }
    }
}

// Its hooks run later, on the thread that ends it. Returns false if it is in use just now.
bool try_to_expire(Unit& unit) {
    if (unit.inherited()) {
        return true;
    }
    const std::unique_lock turn(unit.turn, std::try_to_lock);
    if (!turn || unit.has_guests()) {
        return false;
    }
    if (unit.parked && !unit.ended()) {
        unit.mark({"its timeout", "the timeout passed while it was suspended"});
        roll_back_branches(unit);
    }
    return true;
}

}  // namespace

Frames::~Frames() {
    set_parked(frames, false);
    std::for_each(frames.rbegin(), frames.rend(), [](const Frame& frame) {
        end_out_of_turn(*frame.unit, frame.request, frame.role,
                        "it was suspended, and its token was dropped", false);
    });
}

std::unique_ptr<Frames> suspend_thread(const std::shared_ptr<Engine>& engine) {
    auto suspended = std::make_unique<Frames>(engine);
    if (innermost(*engine) == nullptr) {
        return suspended;
    }
    auto& frames = thread_frames();
    const auto is_ours = [&](const Frame& frame) { return &frame.unit->engine() == engine.get(); };
    for (const auto& frame : frames) {
        if (is_ours(frame)) {
            const auto turn = frame.unit->take_turn();
            if (frame.unit->operations > 0 || frame.unit->committing) {
                frame.unit->fail(
                    UsageError("it cannot be suspended during an operation or commit"));
            }
        }
    }
    std::ranges::copy_if(frames, std::back_inserter(suspended->frames), is_ours);
    suspended->frames.back().unit->leave_thread();
    std::erase_if(frames, is_ours);
    set_parked(suspended->frames, true);
    return suspended;
}

void resume_thread(const Engine& engine, Frames& suspended) {
    if (suspended.engine.get() != &engine) {
        throw UsageError("the token comes from another manager");
    }
    const auto* outer = innermost(engine);
    if (outer != nullptr && outer->unit->transactional) {
        outer->unit->fail(UsageError("this thread is in it, and cannot resume another over it"));
    }
    if (suspended.frames.empty()) {
        return;
    }
    if (const auto& unit = *suspended.frames.back().unit; unit.inherited()) {
        unit.fail(UsageError("it belongs to the parent process"));
    }
    auto depth = outer != nullptr ? outer->depth + 1 : 0;
    auto* covered = outer != nullptr ? outer->unit.get() : nullptr;
    auto& frames = thread_frames();
    frames.reserve(frames.size() + suspended.frames.size());
    if (covered != nullptr) {
        covered->leave_thread();
    }
    set_parked(suspended.frames, false);
    for (auto& frame : std::exchange(suspended.frames, {})) {
        frame.depth = depth++;
        frames.push_back(std::move(frame));
    }
    frames.back().unit->enter_thread();
}

bool expire_suspended(Clock::time_point now) noexcept {
    auto& list = parked();
    if (now < list.earliest.load()) {
        return false;
    }
    std::vector<std::shared_ptr<Unit>> overdue;
    {
        const std::lock_guard lock(list.mutex);
        for (auto entry = list.units.begin();
             entry != list.units.end() && entry->first.first <= now; ++entry) {
            overdue.push_back(entry->second);
        }
    }
    bool expired = false;
    for (const auto& unit : overdue) {
        // A rollback may itself wait, and must not start on the same unit again.
        if (unit->status() != Status::rolling_back && try_to_expire(*unit)) {
            const std::lock_guard lock(list.mutex);
            list.units.erase({unit->deadline, unit->id});
            list.note_earliest();
            expired = true;
        }
    }
    return expired;
}

}  // namespace jtx::detail
