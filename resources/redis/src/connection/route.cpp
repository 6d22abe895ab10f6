#include "connection/route.hpp"

#include <algorithm>
#include <cerrno>
#include <exception>
#include <utility>

#include "command/refusal.hpp"

namespace jtx::detail::redis {
namespace {

// A connection that takes longer than this was held up by something other than distance.
constexpr auto longest_round_trip = std::chrono::milliseconds(400);

}  // namespace

Route::Route(std::string_view url)
    : url_(Url::parse(url)), tls_(url_.tls ? make_tls_client(*url_.tls) : nullptr) {
    if (!url_.primary_name.empty()) {
        sentinels_.emplace(url_, tls_.get());
    }
}

Link Route::connect(const TimeLimit& limit) {
    if (sentinels_) {
        return connect_through_sentinels(limit);
    }
    return url_.addresses.size() > 1 ? connect_to_any(limit) : connect_to(url_.addresses[0], limit);
}

Address Route::first_address(const TimeLimit& limit) {
    return sentinels_ ? sentinels_->require_primary(limit) : url_.addresses[first_host_];
}

Connection Route::open(const Address& address, const TimeLimit& limit) {
    const auto started = Clock::now();
    Connection connection(address, "Redis at " + to_string(address), tls_.get(), limit);
    connect_time_ = std::min(std::chrono::floor<std::chrono::milliseconds>(Clock::now() - started),
                             longest_round_trip);
    if (sentinels_) {
        connection.while_waiting([this, address](const TimeLimit& waiting) {
            if (is_deposed(address, waiting.end())) {
                throw ResourceError("Redis at " + to_string(address) + " is no longer the primary",
                                    ECONNRESET);
            }
        });
    }
    return connection;
}

Link Route::connect_to(const Address& address, const TimeLimit& limit) {
    Link link{open(address, limit), address, {}};
    try {
        link.greeting = log_in(link.connection, url_, limit);
    } catch (const ResourceError& error) {
        if (tls_ || sentinels_ || address.host.empty() || !is_lost_connection(error)) {
            throw;
        }
        throw ResourceError(std::string(error.message()) + "; if it expects TLS, write rediss://",
                            error.code());
    }
    if (!link.greeting.is_replica) {
        const std::lock_guard lock(mutex_);
        const auto server = to_string(address) + " " + link.greeting.run_id;
        if (std::exchange(latest_primary_, server) != server && met_primary_) {
            ++generation_;
        }
        met_primary_ = true;
    } else if (sentinels_ || url_.addresses.size() > 1) {
        throw ResourceError(link.connection.server() + " is a replica", "READONLY");
    }
    link.generation = generation_;
    return link;
}

Link Route::connect_to_any(const TimeLimit& limit) {
    const auto count = url_.addresses.size();
    const std::size_t first = first_host_;
    std::string message = "no host of the url is a primary that answers";
    bool silent = false;
    for (std::size_t tried = 0;; ++tried) {
        const auto host = (first + tried) % count;
        try {
            auto link = connect_to(url_.addresses[host], limit.share(count - tried));
            first_host_ = host;
            limit.note_blocked();
            limit.note_progress(Clock::now());
            return link;
        } catch (const ResourceError& error) {
            message.append("; ").append(error.message());
            silent = silent || error.code() == ETIMEDOUT;
            if (tried + 1 < count) {
                continue;
            }
            if (silent || error.code_name().empty()) {
                throw ResourceError(message, silent ? ETIMEDOUT : error.code());
            }
            throw ResourceError(message, error.code_name());
        }
    }
}

Link Route::connect_through_sentinels(const TimeLimit& limit) {
    for (;;) {
        const auto address = first_address(limit);
        try {
            return connect_to(address, limit);
        } catch (const ResourceError&) {
            if (!is_deposed(address, limit.end())) {
                throw;
            }
        }
    }
}

bool Route::end_generation_of(const Link& link) noexcept {
    auto expected = link.generation;
    return generation_.compare_exchange_strong(expected, expected + 1);
}

void Route::note_replica(const Link& link) noexcept {
    if (end_generation_of(link)) {
        ++demotions_;
    }
}

void Route::pass_over(const Address& address) noexcept {
    if (auto host = first_host_.load(); url_.addresses[host] == address) {
        first_host_.compare_exchange_strong(host, (host + 1) % url_.addresses.size());
    }
}

void Route::close() noexcept {
    if (sentinels_) {
        sentinels_->close();
    }
}

}  // namespace jtx::detail::redis
