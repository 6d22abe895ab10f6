#pragma once

#include "transaction/shared.hpp"

namespace jtx::detail::sqlite {

/// Call it before a user's pragma runs. Where jtx's own use of the file would keep the pragma from
/// working, it makes up for that or warns.
void make_way_for(const Command& pragma, Connection& connection, Shared& shared, Context& context);

}  // namespace jtx::detail::sqlite
