#pragma once

namespace jtx::detail::sqlite {

/// Makes the connections that the child of a later fork() opens independent of inherited ones.
void prepare_for_fork();

}  // namespace jtx::detail::sqlite
