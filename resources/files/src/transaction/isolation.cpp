#include "transaction/isolation.hpp"

#include <exception>

namespace jtx::detail::files {
namespace {

/// The first try may only have been working from an old picture of the log.
constexpr int tries_without_lock = 2;

RootLock::Guard lock_for(Root& root, Locking locking, int tries, Wait& wait) {
    if (locking == Locking::always) {
        return root.lock(wait);
    }
    if ((locking == Locking::if_possible || tries >= tries_without_lock) &&
        root.site().disk.may_change(root.site().state)) {
        return root.lock_if_used(wait);
    }
    return {};
}

/// A living owner keeps the lock until its batch is over, so one that is met under the lock has
/// been left behind.
void overcome(Root& root, Context& context, const Log::Obstacle& obstacle, RootLock::Guard guard,
              Wait& wait) {
    const std::string what = "the path " + quote(obstacle.path);
    if (obstacle.holder && !obstacle.holder->committed) {
        guard.release();
        context.await(obstacle.holder->record->label.value(), what, wait);
    } else if (obstacle.holder && guard) {
        if (const auto warning = root.complete(obstacle.holder->record->batch); !warning.empty()) {
            context.report(ResourceError(warning));
        }
    } else {
        guard.release();
        wait.pause(what);
    }
}

}  // namespace

RootLock::Guard run_undisturbed(Root& root, Context& context, View& view, Locking locking,
                                const std::function<void()>& work) {
    Wait wait(context, root.lock_timeout());
    const std::size_t mark = view.mark();
    try {
        for (int tries = 0;; ++tries) {
            auto guard = lock_for(root, locking, tries, wait);
            const auto since = root.log().position();
            view.forget_disk();
            std::exception_ptr failure;
            try {
                work();
            } catch (const Error&) {
                failure = std::current_exception();  // It may stem from half of a commit.
            }
            if (!guard) {
                root.log().refresh();
            }
            const auto obstacle = root.log().obstacle(view.footprint(), since);
            if (!obstacle) {
                if (failure) {
                    std::rethrow_exception(failure);
                }
                return guard;
            }
            view.undo(mark);
            if (guard || tries >= tries_without_lock) {
                overcome(root, context, *obstacle, std::move(guard), wait);
            }
        }
    } catch (...) {
        view.undo(mark);
        throw;
    }
}

}  // namespace jtx::detail::files
