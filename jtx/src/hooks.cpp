#include "hooks.hpp"

#include <exception>
#include <utility>

namespace jtx::detail {

void Hooks::add(Kind kind, std::function<void()> hook) {
    if (hook) {
        hooks_.push_back({kind, std::move(hook), nullptr});
    }
}

void Hooks::add(Kind kind, std::function<void(const Outcome&)> hook) {
    if (hook) {
        hooks_.push_back({kind, nullptr, std::move(hook)});
    }
}

void Hooks::truncate(std::size_t count) noexcept {
    while (hooks_.size() > count) {
        hooks_.pop_back();
    }
}

std::function<void()> Hooks::take(Kind kind, std::size_t& next) {
    while (next < hooks_.size()) {
        if (auto& hook = hooks_[next++]; hook.kind == kind) {
            return std::exchange(hook.plain, nullptr);
        }
    }
    return nullptr;
}

std::function<void()> Hooks::take_before_commit() {
    auto hook = take(Kind::before_commit, next_ordinary_);
    return hook ? std::move(hook) : take(Kind::interposed_before, next_interposed_);
}

void Hooks::run_after(const Outcome& outcome,
                      const std::function<void(const std::exception_ptr&)>& failed) const noexcept {
    const auto run = [&](Kind kind) {
        for (const auto& hook : hooks_) {
            try {
                if (hook.kind == kind) {
                    hook.plain ? hook.plain() : hook.with_outcome(outcome);
                }
            } catch (...) {
                failed(std::current_exception());
            }
        }
    };
    run(Kind::interposed_after);
    // Without a transaction, each operation was committed as it ran.
    if (outcome.status == Status::committed || outcome.status == Status::no_transaction) {
        run(Kind::after_commit);
    } else if (outcome.status == Status::rolled_back) {
        run(Kind::after_rollback);
    }
    run(Kind::after_completion);
}

}  // namespace jtx::detail
