#pragma once

#include <chrono>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include <libpq-fe.h>

#include "connection/waiter.hpp"

namespace jtx::detail::postgres {

struct FreeLibpq {
    void operator()(PGconn* handle) const noexcept { PQfinish(handle); }
    void operator()(PGresult* result) const noexcept { PQclear(result); }
};
using NativeConnection = std::unique_ptr<PGconn, FreeLibpq>;

/// Opens libpq's connections without blocking. libpq then goes on to a url's next host only if one
/// refuses, so this class moves on from a host that stays silent.
class Connector {
public:
    Connector(std::string url, std::chrono::milliseconds timeout);

    /// The time that all hosts together may take.
    [[nodiscard]] std::chrono::milliseconds timeout() const noexcept { return timeout_; }
    NativeConnection connect(TimeLimit& waiter);

private:
    struct Host {
        std::string name;
        std::string address;
        std::string port;
        /// Until then it is tried last.
        Deadline silent_until{};
    };

    std::optional<NativeConnection> try_hosts(TimeLimit& waiter, std::chrono::milliseconds share);
    NativeConnection start();
    void note_silence(PGconn* handle);

    std::string url_;
    std::chrono::milliseconds timeout_;
    /// The url's own connect_timeout, which is for each host.
    std::optional<std::chrono::milliseconds> host_timeout_;
    std::mutex mutex_;
    std::vector<Host> hosts_;
};

}  // namespace jtx::detail::postgres
