#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <string>

#include <libpq-fe.h>

#include "connection/connector.hpp"
#include "connection/outage.hpp"
#include "connection/waiter.hpp"
#include "support/platform/socket.hpp"

namespace jtx::detail::postgres {

/// What the connections of one resource learn from each other.
struct Findings {
    void note_answer(Deadline now = Clock::now()) noexcept {
        last_answer.store(now, std::memory_order_relaxed);
        outage.end();
    }

    /// Counts the times that prepared statements may have gone stale.
    std::atomic<std::uint64_t> schema_version = 0;
    /// A backend has lacked a statement that was prepared on its connection.
    std::atomic<bool> statements_vanish = false;
    /// A connection that was opened under an earlier value is not used again.
    std::atomic<std::uint64_t> generation = 0;
    /// Backend::server_start of the writable server that was reached last.
    std::atomic<std::int64_t> primary_start = 0;
    std::atomic<Deadline> last_answer{};
    Outage outage;
};

/// One field of the server's error, or "" if it has none. `code` is one of libpq's PG_DIAG_ codes.
std::string field(const PGresult* error, int code);

/// Carries commands and results over a libpq connection, and never waits beyond what a Waiter
/// allows. If an exchange breaks off, the connection is closed: see `lost`.
class Channel {
public:
    /// Whether the answer to a command has begun to arrive by `until`.
    bool has_answered(Deadline until);
    /// Has the server cancel the running statement. Returns false if it is not done by `until`.
    bool cancel(Deadline until);

    /// Whether the server had been quiet on it for a while by `then`, and has been since. The
    /// network may have forgotten such a connection.
    [[nodiscard]] bool was_idle(Deadline then) const noexcept;
    [[nodiscard]] bool lost() const noexcept { return !handle_; }
    [[nodiscard]] PGTransactionStatusType status() const noexcept;
    /// Between commands: whether the server has hung up. It sends nothing else unasked.
    [[nodiscard]] bool hung_up() const noexcept;
    /// The server then rolls back what is open.
    void close() noexcept { handle_.reset(); }

protected:
    using Result = std::unique_ptr<PGresult, FreeLibpq>;

    explicit Channel(Findings& findings) : findings_(findings) {}

    void adopt(NativeConnection handle);
    /// Throws ResourceError if the connection is lost.
    [[nodiscard]] PGconn* handle() const;
    [[nodiscard]] Findings& findings() const noexcept { return findings_; }
    /// Sends what a call of libpq has queued. `queued` is what that call returned.
    void flush(int queued, Waiter& waiter);
    /// The next result of the running command, or null after its last.
    Result receive(Waiter& waiter);
    [[noreturn]] void throw_lost(const PGresult* last_error = nullptr);

private:
    void take_input();
    bool await(SocketEvent event, Waiter& waiter, Deadline latest = no_deadline);

    Findings& findings_;
    NativeConnection handle_;
    Deadline last_answer_{};
    /// Since the last command was sent: whether anything was read, and how often its reply was
    /// found only as the wait ran out.
    bool has_read_ = false;
    int late_replies_ = 0;
};

}  // namespace jtx::detail::postgres
