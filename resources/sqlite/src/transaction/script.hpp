#pragma once

#include <string>
#include <string_view>

#include "transaction/session.hpp"

namespace jtx::detail::sqlite {

/// What the scripts of a migration step have asked for that cannot run in its transaction.
struct PutOff {
    /// The pragmas that the next VACUUM would apply.
    std::string layout{};
    bool vacuum = false;
};

/// Runs several statements, as Access::execute_script does. `migration` is null outside a step.
void run_script(Session& session, std::string_view script, PutOff* migration);

/// Outside a transaction, gives a new database the layout that a script begins by asking for.
void apply_leading_layout(Session& session, std::string_view script);

}  // namespace jtx::detail::sqlite
