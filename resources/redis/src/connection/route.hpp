#pragma once

#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>

#include "connection/sentinels.hpp"
#include "wire/connection.hpp"
#include "wire/login.hpp"

namespace jtx::detail::redis {

/// A connection that is logged in.
struct Link {
    Connection connection;
    Address address;
    Greeting greeting;
    std::uint64_t generation = 0;
};

/// Finds the server that a url stands for now. Links belong to a generation, and what one of them
/// learns of a failover ends the generation for all. It is thread-safe.
class Route {
public:
    /// Opens nothing. Throws UsageError for a url that cannot work.
    explicit Route(std::string_view url);

    [[nodiscard]] const Url& url() const noexcept { return url_; }
    /// Among several hosts, or through sentinels, this takes only a primary.
    Link connect(const TimeLimit& limit);
    /// The address that `connect` would try first.
    Address first_address(const TimeLimit& limit);
    /// Only opens the socket.
    Connection open(const Address& address, const TimeLimit& limit);

    [[nodiscard]] bool is_current(const Link& link) const noexcept {
        return link.generation == generation_.load();
    }
    /// Whether the sentinels, if there are any, now name another primary.
    [[nodiscard]] bool is_deposed(const Address& address, Deadline deadline) {
        return sentinels_ && sentinels_->primary(deadline) != address;
    }
    /// How long the latest socket took to open, which is about one round trip.
    [[nodiscard]] std::chrono::milliseconds connect_time() const noexcept { return connect_time_; }
    /// Whether the url has ever led to a primary.
    [[nodiscard]] bool has_met_primary() const noexcept { return met_primary_; }
    /// How many generations have ended because their server had become a replica.
    [[nodiscard]] std::uint64_t demotions() const noexcept { return demotions_; }

    void end_generation() noexcept { ++generation_; }
    /// Returns false, and does nothing, if it has ended already.
    bool end_generation_of(const Link& link) noexcept;
    /// The same for a link whose server has turned out to be a replica.
    void note_replica(const Link& link) noexcept;
    /// Has the next connection start with another host, if there is one.
    void pass_over(const Address& address) noexcept;
    void close() noexcept;

private:
    Link connect_to(const Address& address, const TimeLimit& limit);
    Link connect_to_any(const TimeLimit& limit);
    Link connect_through_sentinels(const TimeLimit& limit);

    Url url_;
    std::unique_ptr<TlsClient> tls_;
    std::optional<Sentinels> sentinels_;
    std::atomic<std::size_t> first_host_ = 0;
    std::atomic<std::uint64_t> generation_ = 0;
    std::atomic<std::uint64_t> demotions_ = 0;
    std::atomic<bool> met_primary_ = false;
    std::atomic<std::chrono::milliseconds> connect_time_{};
    std::mutex mutex_;
    /// The address and the run id of the primary to which the latest connection led.
    std::string latest_primary_;
};

}  // namespace jtx::detail::redis
