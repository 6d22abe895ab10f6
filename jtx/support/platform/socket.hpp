#pragma once

#include <cstdint>

#include <jtx/wait.hpp>

namespace jtx::detail {

/// A socket as hiredis and libpq hand it out. The type is wide enough for every system's.
using Socket = std::intptr_t;

enum class SocketEvent { readable, writable, either };

/// Returns true once the socket is ready or has failed, and false at `until`. It always looks
/// at the socket, even if `until` has passed or this process was stopped meanwhile.
/// Throws std::system_error.
bool wait_for_socket(Socket socket, SocketEvent event, Deadline until);

}  // namespace jtx::detail
