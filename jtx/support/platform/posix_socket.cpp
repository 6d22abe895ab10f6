#include <poll.h>

#include "socket.hpp"
#include "support/clock.hpp"
#include "system_call.hpp"

namespace jtx::detail {

bool wait_for_socket(Socket socket, SocketEvent event, Deadline until) {
    const auto events = (event != SocketEvent::writable ? POLLIN : 0) |
                        (event != SocketEvent::readable ? POLLOUT : 0);
    pollfd polled{static_cast<int>(socket), static_cast<short>(events), 0};
    while (true) {
        const auto left = time_until(until);
        const int ready = ::poll(&polled, 1, static_cast<int>(left.count()));
        if (ready < 0 && errno != EINTR) {
            throw_errno();
        }
        if (ready > 0 || (ready == 0 && left.count() == 0)) {
            return ready > 0;
        }
    }
}

}  // namespace jtx::detail
