#include <cerrno>
#include <system_error>

#include <winsock2.h>

#include "socket.hpp"
#include "support/clock.hpp"

namespace jtx::detail {

// WSAPoll is not used: before version 2004 of Windows 10 it misses a connection that fails.
bool wait_for_socket(Socket socket, SocketEvent event, Deadline until) {
    const fd_set only{1, {static_cast<SOCKET>(socket)}};
    while (true) {
        const auto left = static_cast<long>(time_until(until).count());
        timeval limit{left / 1000, left % 1000 * 1000};
        fd_set readable = only;
        fd_set writable = only;
        fd_set failed = only;
        const int ready =
            ::select(0, event != SocketEvent::writable ? &readable : nullptr,
                     event != SocketEvent::readable ? &writable : nullptr, &failed, &limit);
        if (ready == SOCKET_ERROR) {
            throw std::system_error(::WSAGetLastError() == WSAENOTSOCK ? EBADF : EIO,
                                    std::generic_category());
        }
        if (ready > 0 || left == 0) {
            return ready > 0;
        }
    }
}

}  // namespace jtx::detail
