#pragma once

#include <exception>
#include <functional>
#include <list>

#include <jtx/outcome.hpp>

namespace jtx::detail {

/// A transaction's hooks. Those of one kind run in the order of their adding.
class Hooks {
public:
    enum class Kind {
        before_commit,
        interposed_before,
        interposed_after,
        after_commit,
        after_rollback,
        after_completion,
    };

    void add(Kind kind, std::function<void()> hook);
    void add(Kind kind, std::function<void(const Outcome&)> hook);

    /// How many were ever added.
    [[nodiscard]] std::size_t count() const noexcept { return count_; }
    /// Drops all that were added since `count()` was `earlier_count`.
    void drop_since(std::size_t earlier_count) noexcept;

    /// Hands out the next hook to run before the commit: the ordinary ones, then the interposed.
    /// Empty when all have run.
    std::function<void()> take_before_commit();
    /// Runs the hooks that fit `outcome`, and passes what they throw to `failed`.
    void run_after(const Outcome& outcome,
                   const std::function<void(const std::exception_ptr&)>& failed) const noexcept;

private:
    struct Hook {
        Kind kind;
        std::size_t number;
        std::function<void()> plain;
        std::function<void(const Outcome&)> with_outcome;
    };
    std::list<Hook>& list_for(Kind kind) noexcept;

    std::list<Hook> before_;
    std::list<Hook> interposed_before_;
    std::list<Hook> after_;
    std::size_t count_ = 0;
};

}  // namespace jtx::detail
