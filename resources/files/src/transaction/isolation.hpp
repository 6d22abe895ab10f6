#pragma once

#include <functional>

#include "root/root.hpp"
#include "view.hpp"

namespace jtx::detail::files {

/// What some work on a view is for.
enum class Purpose {
    /// It reads what is committed, and locks the root only if a commit gets in its way.
    look,
    /// Its paths are to be held, unless the root was never written to or this user may only read
    /// it.
    hold_if_possible,
    /// Its paths are to be held.
    hold,
};

/// Runs `work` on `view` until no unfinished commit has touched what it depends on, and returns
/// the root's lock if it took it. If this throws, the view is as it was.
/// `discard` drops the result of a run that does not count, which must keep no file open while
/// another commit is waited for.
RootLock::Guard run_undisturbed(Root& root, Context& context, View& view, Purpose purpose,
                                const std::function<void()>& work,
                                const std::function<void()>& discard = {});

}  // namespace jtx::detail::files
