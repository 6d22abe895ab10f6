#include "state/hooks.hpp"

#include <exception>
#include <utility>

namespace jtx::detail {

std::list<Hooks::Hook>& Hooks::list_for(Kind kind) noexcept {
    if (kind == Kind::before_commit) {
        return before_;
    }
    return kind == Kind::interposed_before ? interposed_before_ : after_;
}

void Hooks::add(Kind kind, std::function<void()> hook) {
    if (hook) {
        list_for(kind).push_back({kind, count_++, std::move(hook), nullptr});
    }
}

void Hooks::add(Kind kind, std::function<void(const Outcome&)> hook) {
    if (hook) {
        list_for(kind).push_back({kind, count_++, nullptr, std::move(hook)});
    }
}

void Hooks::drop_since(std::size_t earlier_count) noexcept {
    for (auto* hooks : {&before_, &interposed_before_, &after_}) {
        while (!hooks->empty() && hooks->back().number >= earlier_count) {
            hooks->pop_back();
        }
    }
}

std::function<void()> Hooks::take_before_commit() {
    auto& hooks = before_.empty() ? interposed_before_ : before_;
    if (hooks.empty()) {
        return nullptr;
    }
    auto hook = std::move(hooks.front().plain);
    hooks.pop_front();
    return hook;
}

void Hooks::run_after(const Outcome& outcome,
                      const std::function<void(const std::exception_ptr&)>& failed) const noexcept {
    const auto run = [&](Kind kind) {
        for (const auto& hook : after_) {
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
