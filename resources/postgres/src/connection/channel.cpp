#include "connection/channel.hpp"

#include <algorithm>
#include <system_error>
#include <utility>

#include "platform/libpq.hpp"

namespace jtx::detail::postgres {
namespace {

constexpr std::chrono::seconds long_idle{1};
/// A process that was stopped finds its reply waiting. An endless reply must still end the wait.
constexpr int most_late_replies = 4;
constexpr std::chrono::milliseconds decrypted_check_interval{50};

/// libpq's own messages run over several lines, of which the first has the cause.
std::string first_line(std::string_view message) {
    return std::string(message.substr(0, message.find('\n')));
}

}  // namespace

std::string field(const PGresult* error, int code) {
    const char* text = PQresultErrorField(error, code);
    return text != nullptr ? text : "";
}

void Channel::adopt(NativeConnection handle) {
    handle_ = std::move(handle);
    if (PQsetnonblocking(handle_.get(), 1) != 0) {
        throw_lost();
    }
}

PGTransactionStatusType Channel::status() const noexcept {
    return PQtransactionStatus(handle_.get());
}

bool Channel::has_answered(Deadline until) {
    return PQisBusy(handle()) == 0 ||
           wait_for_socket(PQsocket(handle()), SocketEvent::readable, until);
}

bool Channel::cancel(Deadline until) {
    return cancel_statement(handle(), until);
}

bool Channel::was_idle(Deadline then) const noexcept {
    return last_answer_ + long_idle < then;
}

bool Channel::hung_up() const noexcept {
    try {
        return lost() ||
               wait_for_socket(PQsocket(handle_.get()), SocketEvent::readable, Deadline{});
    } catch (const std::system_error&) {
        return true;
    }
}

PGconn* Channel::handle() const {
    if (lost()) {
        throw ResourceError("the connection to the server was lost", "08003");
    }
    return handle_.get();
}

void Channel::flush(int queued, Waiter& waiter) {
    has_read_ = false;
    late_replies_ = 0;
    if (queued == 0) {
        throw_lost();
    }
    while (const int unsent = PQflush(handle())) {
        if (unsent < 0) {
            throw_lost();
        }
        await(SocketEvent::either, waiter);
        take_input();
    }
}

Channel::Result Channel::receive(Waiter& waiter) {
    for (bool looked_inside = false; PQisBusy(handle()) != 0; take_input()) {
        if (!has_read_ || (PQsslInUse(handle()) == 0 && PQgssEncInUse(handle()) == 0)) {
            await(SocketEvent::readable, waiter);
            continue;
        }
        // An older libpq reads only a part of a large encrypted record. The socket does not show
        // the rest, so a silent socket is no reason to wait before libpq has read once more.
        looked_inside = !await(SocketEvent::readable, waiter,
                               looked_inside ? after(decrypted_check_interval) : Deadline{});
    }
    return Result(PQgetResult(handle()));
}

void Channel::take_input() {
    has_read_ = true;
    if (PQconsumeInput(handle()) == 0) {
        throw_lost();
    }
}

/// Returns true once the socket is ready, and false at `latest`.
bool Channel::await(SocketEvent event, Waiter& waiter, Deadline latest) {
    try {
        const Socket socket = PQsocket(handle());
        while (!wait_for_socket(socket, event, std::min(waiter.check(), latest))) {
            if (has_passed(latest)) {
                return false;
            }
        }
    } catch (const Error& error) {
        if (lost() || ++late_replies_ > most_late_replies ||
            !wait_for_socket(PQsocket(handle()), event, Deadline{})) {
            close();
            if (dynamic_cast<const NoAnswer*>(&error) != nullptr) {
                findings_.outage.suspect();
            }
            throw;
        }
    } catch (...) {
        close();
        throw;
    }
    last_answer_ = Clock::now();
    findings_.note_answer(last_answer_);
    waiter.note_answer();
    return true;
}

void Channel::throw_lost(const PGresult* last_error) {
    const auto state = field(last_error, PG_DIAG_SQLSTATE);
    const auto cause = state.empty() ? first_line(PQerrorMessage(handle()))
                                     : field(last_error, PG_DIAG_MESSAGE_PRIMARY);
    close();
    if (state.empty()) {
        throw Dropped(cause);
    }
    throw ResourceError("the connection to the server was lost: " + cause, state);
}

}  // namespace jtx::detail::postgres
