#include <algorithm>
#include <cerrno>
#include <climits>
#include <system_error>

#include <winsock2.h>

// It needs the types of winsock2.h.
#include <hiredis/hiredis.h>

#include <jtx/errors.hpp>

#include "platform/socket.hpp"
#include "support/clock.hpp"

// Windows forbids the use of a socket after one of its own timeouts has passed. So the socket never
// blocks, and is waited for.

namespace jtx::detail::redis {
namespace {

[[noreturn]] void throw_socket_error() {
    const auto code = [] {
        switch (::WSAGetLastError()) {
            case WSAECONNRESET:
            case WSAENETRESET:
            case WSAESHUTDOWN:
                return ECONNRESET;
            case WSAECONNABORTED:
                return ECONNABORTED;
            case WSAETIMEDOUT:
                return ETIMEDOUT;
            case WSAEHOSTUNREACH:
            case WSAENETUNREACH:
            case WSAENETDOWN:
                return EHOSTUNREACH;
            case WSAENOBUFS:
                return ENOMEM;
            default:
                return EIO;
        }
    }();
    throw std::system_error(code, std::generic_category());
}

/// Returns what `call` does, or nothing if the socket does not get ready in time.
template <class Call>
std::optional<std::size_t> when_ready(Socket socket, SocketEvent event, const Call& call) {
    for (const auto until = after(wake_interval);;) {
        if (const int count = call(static_cast<SOCKET>(socket)); count != SOCKET_ERROR) {
            return static_cast<std::size_t>(count);
        }
        if (::WSAGetLastError() != WSAEWOULDBLOCK) {
            throw_socket_error();
        }
        if (has_passed(until) || !wait_for_socket(socket, event, until)) {
            return std::nullopt;
        }
    }
}

/// Windows takes all that it is given into the kernel's memory.
int portion_of(std::size_t size) {
    return static_cast<int>(std::min<std::size_t>(size, std::size_t{1} << 20U));
}

}  // namespace

std::size_t longest_socket_path() noexcept {
    return MAX_PATH;
}

redisContext* connect_by_tcp(const std::string& host, int port, std::chrono::microseconds limit) {
    const timeval time{
        static_cast<long>(std::min<std::int64_t>(limit.count() / 1'000'000, INT_MAX / 2000)),
        static_cast<long>(limit.count() % 1'000'000)};
    return redisConnectWithTimeout(host.c_str(), port, time);
}

redisContext* connect_by_path(const std::string& path, std::chrono::microseconds /*limit*/) {
    throw ResourceError("cannot connect to " + quote(path) +
                            ": on Windows, Redis is reached only over TCP, by a redis:// url",
                        EAFNOSUPPORT);
}

void take_over(redisContext& connection) {
    // This fails where other software has put a layer of its own under Winsock.
    // NOLINTNEXTLINE(performance-no-int-to-ptr): a socket is a handle
    ::SetHandleInformation(reinterpret_cast<HANDLE>(connection.fd), HANDLE_FLAG_INHERIT, 0);
    u_long yes = 1;
    if (::ioctlsocket(connection.fd, static_cast<long>(FIONBIO), &yes) != 0) {
        throw_socket_error();
    }
}

std::size_t send_some(Socket socket, std::string_view bytes) {
    const auto send = [&](SOCKET to) {
        return ::send(to, bytes.data(), portion_of(bytes.size()), 0);
    };
    return when_ready(socket, SocketEvent::writable, send).value_or(0);
}

std::optional<std::size_t> receive_some(Socket socket, std::span<char> buffer) {
    const auto receive = [&](SOCKET from) {
        return ::recv(from, buffer.data(), portion_of(buffer.size()), 0);
    };
    const auto count = when_ready(socket, SocketEvent::readable, receive);
    return count == 0U ? std::nullopt : std::optional(count.value_or(0));
}

}  // namespace jtx::detail::redis
