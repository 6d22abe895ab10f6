#include "isolation.hpp"

#include <exception>
#include <optional>
#include <string>

namespace jtx::detail::files {
namespace {

/// The first try may only have been working from an old picture of the log.
constexpr int tries_without_lock = 2;

std::string path_in_words(const std::string& path) {
    return "the path " + quote(path);
}

/// One piece of work's way past the commits that hold its paths.
class Approach {
public:
    Approach(Root& root, Context& context)
        : root_(root), context_(context), wait_(context, root.lock_timeout()) {}

    RootLock::Guard lock_for(Purpose purpose, int tries) {
        if (purpose == Purpose::hold) {
            return root_.lock(wait_);
        }
        if ((purpose == Purpose::hold_if_possible || tries >= tries_without_lock) &&
            root_.site().disk.may_change(root_.site().state)) {
            return root_.lock_if_used(wait_);
        }
        return {};
    }

    /// The last of those who have waited longer for a path of `work`, and still do.
    std::optional<Waiter> waiter_ahead(const Footprint& work) {
        for (auto& waiter : root_.log().waiters_for(work, place_ ? place_->name() : "")) {
            if (root_.locks().is_busy(waiter.name)) {
                return std::move(waiter);
            }
            root_.log().forget_waiter(waiter.name);
        }
        return std::nullopt;
    }

    /// Takes a place in the queue for the path, so that commits which come later cannot keep it
    /// from this work for good, and waits for the batch or waiter `name`. `holder` has the path
    /// now.
    void queue_behind(const std::string& name, const Footprint::Overlap& paths,
                      const std::optional<OpenBatch>& holder, RootLock::Guard guard) {
        best_effort([&] {
            if (!place_) {
                place_.emplace(root_.locks(), root_.locks().new_name());
            }
            root_.append(
                {.type = Record::Type::wait, .batch = place_->name(), .reads = {paths.needed}});
        });
        guard.release();
        const auto blocker =
            holder ? RootLock::Blocker{holder->record->batch, holder->record->changes.size()}
                   : RootLock::Blocker{name};
        root_.locks().wait_while_busy(name, path_in_words(paths.held), wait_, blocker);
    }

    void overcome(const Log::Obstacle& obstacle, RootLock::Guard guard) {
        const auto& holder = obstacle.holder;
        if (holder && guard && root_.locks().is_busy(holder->record->batch)) {
            queue_behind(holder->record->batch, obstacle.paths, holder, std::move(guard));
        } else if (holder && !holder->committed && holder->record->label) {
            guard.release();
            place_.reset();
            context_.await(*holder->record->label, path_in_words(obstacle.paths.held), wait_);
        } else if (holder && guard && holder->only_holds()) {
            root_.release_abandoned(*holder->record);
        } else if (holder && guard) {
            const std::string warning = root_.complete(holder->record->batch);
            guard.release();
            if (!warning.empty()) {
                place_.reset();
                context_.report(ResourceError(warning));
            }
        } else {
            guard.release();
            wait_.pause(path_in_words(obstacle.paths.held));
        }
    }

private:
    Root& root_;
    Context& context_;
    Wait wait_;
    std::optional<RootLock::Busy> place_;
};

}  // namespace

RootLock::Guard run_undisturbed(Root& root, Context& context, View& view, Purpose purpose,
                                const std::function<void()>& work,
                                const std::function<void()>& discard) {
    Approach approach(root, context);
    const std::size_t mark = view.mark();
    try {
        for (int tries = 0;; ++tries) {
            auto guard = approach.lock_for(purpose, tries);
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
            // A batch that only holds has changed nothing yet, or makes its one change in one step.
            const bool holds = guard && purpose != Purpose::look;
            const auto obstacle = root.log().obstacle(view.footprint(), since, holds);
            if (!obstacle && failure) {
                std::rethrow_exception(failure);
            }
            const auto ahead = holds ? approach.waiter_ahead(view.footprint()) : std::nullopt;
            if (!obstacle && !ahead) {
                return guard;
            }
            view.undo(mark);
            if (discard) {
                discard();
            }
            if (ahead) {
                const std::string& path = ahead->paths.front();
                approach.queue_behind(ahead->name, {path, path},
                                      obstacle ? obstacle->holder : std::nullopt, std::move(guard));
            } else if (guard || tries >= tries_without_lock) {
                approach.overcome(*obstacle, std::move(guard));
            }
        }
    } catch (...) {
        view.undo(mark);
        throw;
    }
}

}  // namespace jtx::detail::files
