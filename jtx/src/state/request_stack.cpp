#include "state/request_stack.hpp"

#include <algorithm>
#include <array>

#include "request/requests.hpp"
#include "state/transaction_state.hpp"

namespace jtx::detail {
namespace {

// The first frames lie in the thread's own storage, so that a request seldom allocates.
struct Stack {
    static constexpr std::size_t usual_depth = 8;

    Stack() { frames.reserve(usual_depth); }

    alignas(Frame) std::array<std::byte, usual_depth * sizeof(Frame)> storage;
    std::pmr::monotonic_buffer_resource memory{storage.data(), storage.size(),
                                               std::pmr::new_delete_resource()};
    std::pmr::vector<Frame> frames{&memory};
};

// Built by hand, so that the destructor of a static can still make requests after ThreadEnd.
alignas(Stack) thread_local std::array<std::byte, sizeof(Stack)> room_for_stack;
thread_local Stack* stack = nullptr;

struct ThreadEnd {
    ~ThreadEnd() {
        while (!stack->frames.empty()) {
            const auto frame = std::move(stack->frames.back());
            stack->frames.pop_back();
            end_out_of_turn(*frame.unit, frame.request, frame.role, "its thread ended", true);
        }
        std::destroy_at(std::exchange(stack, nullptr));
    }
};

template <class Matches>
Frame* find_innermost(const Matches& matches) noexcept {
    if (auto* own = stack) {
        for (auto frame = own->frames.rbegin(); frame != own->frames.rend(); ++frame) {
            if (matches(*frame)) {
                return &*frame;
            }
        }
    }
    return nullptr;
}

bool brings_its_unit(Role role) noexcept {
    return role == Role::opener || role == Role::guest;
}

// A guest stays in a unit that has ended, or its next request would commit by itself.
bool is_over(const Frame& frame) noexcept {
    const auto& unit = *frame.unit;
    return unit.is_dropped(frame.request) ||
           (unit.ended() && (frame.guest == 0 || unit.is_dropped(frame.guest)));
}

}  // namespace

std::pmr::vector<Frame>& thread_frames() noexcept {
    if (stack == nullptr) {
        stack = new (room_for_stack.data()) Stack;
        thread_local const ThreadEnd at_end;
    }
    return stack->frames;
}

Frame* peek(const Engine& engine) noexcept {
    return find_innermost([&](const Frame& frame) { return &frame.unit->engine() == &engine; });
}

Frame* innermost(const Engine& engine) noexcept {
    auto* frame = peek(engine);
    while (frame != nullptr && is_over(*frame)) {
        pop(engine);
        frame = peek(engine);
    }
    return frame;
}

Frame* frame_of(const Unit& unit) noexcept {
    return find_innermost([&](const Frame& frame) { return frame.unit.get() == &unit; });
}

Frame* frame_of(const Unit& unit, std::uint64_t request) noexcept {
    return find_innermost(
        [&](const Frame& frame) { return frame.unit.get() == &unit && frame.request == request; });
}

Frame& push(Frame&& frame) {
    const auto* outer = peek(frame.unit->engine());
    auto* covered = outer != nullptr && brings_its_unit(frame.role) ? outer->unit.get() : nullptr;
    frame.depth = outer != nullptr ? outer->depth + 1 : 0;
    auto& pushed = thread_frames().emplace_back(std::move(frame));
    if (covered != nullptr) {
        covered->leave_thread();
    }
    if (pushed.role == Role::guest) {
        pushed.unit->enter_thread();
    }
    return pushed;
}

Frame pop(const Engine& engine) noexcept {
    auto& frames = thread_frames();
    const auto place = frames.begin() + (peek(engine) - frames.data());
    auto frame = std::move(*place);
    frames.erase(place);
    if (frame.role == Role::guest) {
        frame.unit->leave_thread();
    }
    if (const auto* outer = peek(engine); outer != nullptr && brings_its_unit(frame.role)) {
        outer->unit->enter_thread();
    }
    return frame;
}

bool thread_holds_branches() noexcept {
    return std::ranges::any_of(thread_frames(), [](const Frame& frame) {
        return frame.unit->has_begun && !frame.unit->ended() && !frame.unit->inherited();
    });
}

std::vector<const Slot*> slots_of_thread() {
    std::vector<const Slot*> slots;
    for (const auto& frame : thread_frames()) {
        if (!brings_its_unit(frame.role) || frame.unit->inherited()) {
            continue;
        }
        if (const std::unique_lock turn(frame.unit->turn, std::try_to_lock); turn) {
            for (const auto& enlistment : frame.unit->enlistments) {
                if (enlistment->branch) {
                    slots.push_back(&enlistment->slot);
                }
            }
        }
    }
    return slots;
}

}  // namespace jtx::detail
