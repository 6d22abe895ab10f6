#pragma once

#include <cstdint>
#include <memory>
#include <memory_resource>
#include <string>
#include <vector>

#include <jtx/wait.hpp>

// Each thread keeps its open requests, of all managers, on one stack.

namespace jtx::detail {

class Engine;
class Unit;
struct Slot;

/// What a request is to its unit.
enum class Role : std::uint8_t { opener, joiner, savepoint, guest };

/// One open request.
struct Frame {
    std::shared_ptr<Unit> unit;
    std::uint64_t request = 0;
    Role role = Role::opener;
    /// How many savepoints enclose its work, its own included.
    std::size_t level = 0;
    bool read_only = false;
    Deadline deadline = no_deadline;
    std::string name{};
    /// How many requests of its manager enclose it.
    std::size_t depth = 0;
    /// The request by which its thread is attached to the unit, or 0 if it is not a guest there.
    std::uint64_t guest = 0;
    bool asked_for_rollback = false;
    /// The UserTransaction that began it, if one did.
    const void* flat_owner = nullptr;
};

/// This thread's stack. Any new request may move its frames.
std::pmr::vector<Frame>& thread_frames() noexcept;

/// The thread's innermost request of that manager, or null. It first takes off those that were
/// ended out of turn.
Frame* innermost(const Engine& engine) noexcept;
/// The same, without taking anything off.
Frame* peek(const Engine& engine) noexcept;
/// The thread's innermost request in `unit`, or null.
Frame* frame_of(const Unit& unit) noexcept;
Frame* frame_of(const Unit& unit, std::uint64_t request) noexcept;

/// These tell the units concerned that they leave this thread, or come back to it.
Frame& push(Frame&& frame);
Frame pop(const Engine& engine) noexcept;

/// Whether any of the thread's transactions has begun a resource, and so may hold locks.
bool thread_holds_branches() noexcept;
/// The resources that they have begun, except in a unit that another thread is working in.
std::vector<const Slot*> slots_of_thread();

}  // namespace jtx::detail
