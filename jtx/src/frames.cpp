#include "frames.hpp"

#include <algorithm>

#include "requests.hpp"
#include "unit.hpp"

namespace jtx::detail {
namespace {

// A plain pointer, so that the stack can still be reached from the destructors of statics.
thread_local std::vector<Frame>* stack = nullptr;

struct ThreadEnd {
    ~ThreadEnd() {
        while (!stack->empty()) {
            const auto frame = std::move(stack->back());
            stack->pop_back();
            end_out_of_turn(*frame.unit, frame.request, frame.role, "its thread ended", true);
        }
        delete std::exchange(stack, nullptr);
    }
};

template <class Matches>
Frame* find_innermost(const Matches& matches) noexcept {
    auto& frames = thread_frames();
    const auto found = std::find_if(frames.rbegin(), frames.rend(), matches);
    return found != frames.rend() ? &*found : nullptr;
}

bool brings_its_unit(Role role) noexcept {
    return role == Role::opener || role == Role::guest;
}

}  // namespace

std::vector<Frame>& thread_frames() noexcept {
    if (stack == nullptr) {
        stack = std::make_unique<std::vector<Frame>>().release();
        stack->reserve(16);
        thread_local const ThreadEnd at_end;
    }
    return *stack;
}

Frame* peek(const Engine& engine) noexcept {
    return find_innermost([&](const Frame& frame) { return &frame.unit->engine() == &engine; });
}

Frame* innermost(const Engine& engine) noexcept {
    auto* frame = peek(engine);
    while (frame != nullptr && (frame->unit->ended() || frame->unit->is_dropped(frame->request))) {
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

Frame& push(Frame frame) {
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

}  // namespace jtx::detail
