#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <mutex>
#include <optional>

#include "connection/session.hpp"

namespace jtx::detail::redis {

/// Finds out when a silent server is back, without a thread and without waiting for it: one
/// connection has a question under way, and whoever comes by looks for the answer.
class Probe {
public:
    explicit Probe(Endpoint& endpoint) noexcept : endpoint_(endpoint) {}

    /// Returns if the server is not silent, or no longer. Otherwise it throws ResourceError: at
    /// once if the transaction holds up others, and else after a moment.
    void require_answering(const Context& context);
    void close() noexcept;

private:
    void look(const TimeLimit& limit);
    bool is_answered(const TimeLimit& limit);
    void ask(const TimeLimit& limit);

    Endpoint& endpoint_;
    std::mutex mutex_;
    Address address_;
    std::optional<Connection> connection_;
    std::size_t replies_due_ = 0;
    std::uint64_t generation_ = 0;
    std::atomic<Clock::time_point> asked_at_{};
};

}  // namespace jtx::detail::redis
