#pragma once

#include <atomic>
#include <cstdint>
#include <deque>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "wire/connection.hpp"

namespace jtx::detail::redis {

/// Knows which server the sentinels take for the primary, without a thread: each sentinel announces
/// a failover on a connection that stays open, and whoever is about to use the server reads those.
/// Where sentinels disagree, the one that knows of the latest failover counts.
class Sentinels {
public:
    /// Opens nothing. Both arguments must outlive this object.
    Sentinels(const Url& url, TlsClient* tls);

    /// The primary, if any sentinel has named one so far. This reads what has arrived, and waits a
    /// moment for fresh answers only if none has come for a while.
    std::optional<Address> primary(Deadline deadline);
    /// The same, but it waits for the first answer. Throws ResourceError once all have failed.
    Address require_primary(const TimeLimit& limit);
    void close() noexcept;

private:
    struct Opinion {
        Address primary;
        /// Sentinel's number for the failover that made it the primary.
        std::int64_t epoch = 0;
        Clock::time_point heard_at = Clock::now();
    };
    struct Sentinel {
        explicit Sentinel(Address given) : address(std::move(given)) {}

        Address address;
        /// Guards the next seven. Nobody waits for it: its holder does what there is to do.
        std::mutex busy;
        std::optional<Connection> connection;
        std::uint64_t process = 0;
        bool logged_in = false;
        bool hung = false;
        std::int64_t epoch = 0;
        Clock::time_point ask_at;
        /// When it got the question that it has not answered yet.
        std::optional<Clock::time_point> asked_at;
        /// Until when its answer is worth waiting for.
        std::atomic<Clock::time_point> awaited_until{};
        /// `mutex_` guards these.
        std::optional<Opinion> opinion;
        std::string trouble;
    };

    /// Needs `mutex_`.
    [[nodiscard]] bool all_have_trouble() const;
    void look(Deadline deadline);
    void visit(Sentinel& sentinel, Deadline deadline);
    void ask(Sentinel& sentinel, const TimeLimit& limit);
    void read(Sentinel& sentinel, const RedisReply& reply);
    void read_announcement(Sentinel& sentinel, const RedisReply& message);
    void note_opinion(Sentinel& sentinel, Opinion opinion);
    void hang_up(Sentinel& sentinel, std::string_view trouble);

    const Url& url_;
    TlsClient* tls_;
    std::deque<Sentinel> sentinels_;
    std::atomic<Clock::time_point> looked_at_{};
    std::atomic<Clock::time_point> answered_at_{};
    std::mutex mutex_;
    std::optional<Address> primary_;
};

}  // namespace jtx::detail::redis
