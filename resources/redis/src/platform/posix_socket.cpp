#include <cerrno>

#include <fcntl.h>
#include <hiredis/hiredis.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/un.h>
#include <unistd.h>

#include "platform/socket.hpp"
#include "support/platform/system_call.hpp"

namespace jtx::detail::redis {
namespace {

std::size_t checked_count(ssize_t result) {
    if (result < 0 && errno != EAGAIN && errno != EINTR) {
        throw_errno();
    }
    return result < 0 ? 0 : static_cast<std::size_t>(result);
}

timeval to_timeval(std::chrono::microseconds time) {
    return {static_cast<time_t>(time.count() / 1'000'000),
            static_cast<suseconds_t>(time.count() % 1'000'000)};
}

}  // namespace

std::size_t longest_socket_path() noexcept {
    return sizeof(sockaddr_un::sun_path) - 1;
}

redisContext* connect_by_tcp(const std::string& host, int port, std::chrono::microseconds limit) {
    return redisConnectWithTimeout(host.c_str(), port, to_timeval(limit));
}

redisContext* connect_by_path(const std::string& path, std::chrono::microseconds limit) {
    return redisConnectUnixWithTimeout(path.c_str(), to_timeval(limit));
}

// The socket's own timeouts bound every wait, without a poll for each command.
void take_over(redisContext& connection) {
    checked_count(::fcntl(connection.fd, F_SETFD, FD_CLOEXEC));
#ifdef SO_NOSIGPIPE
    const int yes = 1;
    checked_count(::setsockopt(connection.fd, SOL_SOCKET, SO_NOSIGPIPE, &yes, sizeof yes));
#endif
    if (redisSetTimeout(&connection, to_timeval(wake_interval)) != REDIS_OK) {
        throw_errno();
    }
}

std::size_t send_some(Socket socket, std::string_view bytes) {
    return checked_count(
        ::send(static_cast<int>(socket), bytes.data(), bytes.size(), MSG_NOSIGNAL));
}

std::optional<std::size_t> receive_some(Socket socket, std::span<char> buffer) {
    const auto received = ::recv(static_cast<int>(socket), buffer.data(), buffer.size(), 0);
    return received == 0 ? std::nullopt : std::optional(checked_count(received));
}

}  // namespace jtx::detail::redis
