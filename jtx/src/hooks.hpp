#pragma once

#include <exception>
#include <functional>
#include <vector>

#include <jtx/outcome.hpp>

namespace jtx::detail {

/// A transaction's hooks, in the order of their adding.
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

    [[nodiscard]] std::size_t size() const noexcept { return hooks_.size(); }
    /// Drops all that were added since `size()` was `count`.
    void truncate(std::size_t count) noexcept;

    /// Hands out the next hook to run before the commit: the ordinary ones, then the interposed.
    /// Empty when all have run.
    std::function<void()> take_before_commit();
    /// Runs the hooks that fit `outcome`, and passes what they throw to `failed`.
    void run_after(const Outcome& outcome,
                   const std::function<void(const std::exception_ptr&)>& failed) const noexcept;

private:
    struct Hook {
        Kind kind;
        std::function<void()> plain;
        std::function<void(const Outcome&)> with_outcome;
    };
    std::function<void()> take(Kind kind, std::size_t& next);

    std::vector<Hook> hooks_;
    std::size_t next_ordinary_ = 0;
    std::size_t next_interposed_ = 0;
};

}  // namespace jtx::detail
