#pragma once

#include <chrono>
#include <cstddef>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "support/platform/socket.hpp"

struct redisContext;

// What jtx needs of the sockets that hiredis opens. Failures are thrown as std::system_error.

namespace jtx::detail::redis {

/// A call that cannot go on returns after this time, so that its caller can look at the clock.
inline constexpr std::chrono::milliseconds wake_interval{10};

std::size_t longest_socket_path() noexcept;

/// As hiredis's functions to connect. The second throws ResourceError where there are no such
/// sockets.
redisContext* connect_by_tcp(const std::string& host, int port, std::chrono::microseconds limit);
redisContext* connect_by_path(const std::string& path, std::chrono::microseconds limit);

/// Readies a new connection for the two calls below, and keeps it from the programs that this one
/// starts.
void take_over(redisContext& connection);
/// Returns how many bytes were sent, which is 0 if `wake_interval` passed. Raises no signal.
std::size_t send_some(Socket socket, std::string_view bytes);
/// Returns how many bytes came, in the same way, or nothing if the other side has closed.
std::optional<std::size_t> receive_some(Socket socket, std::span<char> buffer);

}  // namespace jtx::detail::redis
