#pragma once

#include <functional>

#include "root/root.hpp"
#include "transaction/view.hpp"

namespace jtx::detail::files {

/// When work takes the root's lock.
enum class Locking {
    if_disturbed,  ///< Only after a commit has got in its way.
    if_possible,   ///< Unless the root was never written to, or this user may only read it.
    always,
};

/// Runs `work` on `view` until no unfinished commit has touched what it depends on, and returns
/// the root's lock if it took it. If this throws, the view is as it was.
RootLock::Guard run_undisturbed(Root& root, Context& context, View& view, Locking locking,
                                const std::function<void()>& work);

}  // namespace jtx::detail::files
