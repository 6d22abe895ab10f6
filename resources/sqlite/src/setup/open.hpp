#pragma once

#include <memory>

#include "connection/connection.hpp"

namespace jtx::detail::sqlite {

/// Creates the database as an empty file, unless it exists or the options forbid it.
void create_if_allowed(Source& source);

/// Opens a connection, gives it the settings of the options, and runs `on_connect`.
std::unique_ptr<Connection> open_for_transactions(Source& source, Wait& wait);
/// Opens a connection that creates no file, and changes nothing in it by opening.
std::unique_ptr<Connection> open_for_recovery(Source& source, Wait& wait);

}  // namespace jtx::detail::sqlite
