#include "connection/connector.hpp"

#include <algorithm>
#include <array>
#include <charconv>
#include <map>
#include <new>
#include <string_view>
#include <utility>

#include "connection/url.hpp"
#include "support/platform/socket.hpp"

namespace jtx::detail::postgres {
namespace {

using namespace std::chrono_literals;

/// A host gets at least this long before the next one is tried.
constexpr auto least_share = 1000ms;
/// A host that has been silent for this long when the caller gives up is tried last for a while.
constexpr auto suspicious_silence = 250ms;
constexpr auto silence_memory = 10s;

std::vector<std::string> split_list(std::string_view list) {
    std::vector<std::string> items(1);
    for (const char c : list) {
        if (c == ',') {
            items.emplace_back();
        } else {
            items.back() += c;
        }
    }
    return items;
}

/// libpq gives a line for each host that failed, and indented lines of advice.
std::string failures_in(std::string_view message) {
    std::string failures;
    while (!message.empty()) {
        const auto line = message.substr(0, message.find('\n'));
        if (!line.empty() && !line.starts_with('\t')) {
            failures.append(failures.empty() ? "" : "; ").append(line);
        }
        message.remove_prefix(std::min(line.size() + 1, message.size()));
    }
    return failures;
}

std::string current_host(PGconn* handle) {
    return std::string(PQhost(handle)) + " " + PQhostaddr(handle) + " " + PQport(handle);
}

}  // namespace

Connector::Connector(std::string url, std::chrono::milliseconds timeout)
    : url_(std::move(url)), timeout_(timeout) {
    const auto names = split_list(url_setting(url_, "host"));
    const auto addresses = split_list(url_setting(url_, "hostaddr"));
    const auto ports = split_list(url_setting(url_, "port"));
    const auto item = [](const std::vector<std::string>& list, std::size_t index) {
        return list[std::min(index, list.size() - 1)];
    };
    for (std::size_t index = 0; index < std::max(names.size(), addresses.size()); ++index) {
        hosts_.push_back({item(names, index), item(addresses, index), item(ports, index)});
    }
    const auto text = url_setting(url_, "connect_timeout");
    int seconds = 0;
    std::from_chars(text.data(), text.data() + text.size(), seconds);
    if (seconds > 0) {
        host_timeout_ = capped(std::chrono::seconds(seconds));
        // Where there are several hosts, the last one too gets its time.
        if (hosts_.size() > 1) {
            timeout_ = std::max(timeout_, capped(*host_timeout_ * std::ssize(hosts_)));
        }
    }
}

NativeConnection Connector::connect(TimeLimit& waiter) {
    const auto all = std::min(timeout_, time_until(waiter.deadline()));
    const auto fair_share =
        std::max<std::chrono::milliseconds>(all / std::ssize(hosts_), least_share);
    const auto share =
        std::min(host_timeout_.value_or(timeout_), hosts_.size() > 1 ? fair_share : timeout_);
    for (std::size_t silent = 0; silent < hosts_.size(); ++silent) {
        if (auto handle = try_hosts(waiter, share)) {
            return std::move(*handle);
        }
    }
    waiter.check();
    throw NoAnswer(share);
}

/// Returns nothing if a host was silent for its `share` of the time.
std::optional<NativeConnection> Connector::try_hosts(TimeLimit& waiter,
                                                     std::chrono::milliseconds share) {
    auto handle = start();
    std::string host;
    Deadline since;
    for (auto step = PGRES_POLLING_WRITING; step != PGRES_POLLING_OK;
         step = PQconnectPoll(handle.get())) {
        if (step == PGRES_POLLING_FAILED || PQstatus(handle.get()) == CONNECTION_BAD) {
            throw ResourceError(failures_in(PQerrorMessage(handle.get())), "08001");
        }
        if (auto current = current_host(handle.get()); current != host) {
            host = std::move(current);
            since = Clock::now();
        }
        const auto event =
            step == PGRES_POLLING_READING ? SocketEvent::readable : SocketEvent::writable;
        for (auto until = Clock::now(); !wait_for_socket(PQsocket(handle.get()), event, until);) {
            if (has_passed(since + share)) {
                note_silence(handle.get());
                return std::nullopt;
            }
            try {
                until = std::min(waiter.check(), since + share);
            } catch (const Error&) {
                if (has_passed(since + suspicious_silence)) {
                    note_silence(handle.get());
                }
                throw;
            }
        }
        waiter.note_answer();
    }
    return handle;
}

NativeConnection Connector::start() {
    std::string names;
    std::string addresses;
    std::string ports;
    {
        const std::lock_guard lock(mutex_);
        // The hosts that were silent come last, and the latest of them at the very end.
        const auto now = Clock::now();
        std::multimap<Deadline, Host> hosts;
        for (const auto& host : hosts_) {
            hosts.emplace(std::max(host.silent_until, now), host);
        }
        if (hosts.size() > 1 && hosts.rbegin()->first > now) {
            for (const char* comma = ""; const auto& [rank, host] : hosts) {
                names.append(comma).append(host.name);
                addresses.append(comma).append(host.address);
                ports.append(std::exchange(comma, ",")).append(host.port);
            }
        }
    }
    // The url takes the place of dbname. It overrides what comes before it, and not what follows.
    // libpq ignores an empty value.
    const std::array<const char*, 10> keys{"fallback_application_name",
                                           "keepalives_idle",
                                           "keepalives_interval",
                                           "keepalives_count",
                                           "dbname",
                                           "client_encoding",
                                           "host",
                                           "hostaddr",
                                           "port",
                                           nullptr};
    const std::array<const char*, 10> values{
        "jtx",         "10",   "5", "4", url_.c_str(), "UTF8", names.c_str(), addresses.c_str(),
        ports.c_str(), nullptr};
    NativeConnection handle(PQconnectStartParams(keys.data(), values.data(), 1));
    if (!handle) {
        throw std::bad_alloc();
    }
    PQsetNoticeProcessor(handle.get(), [](void* /*unused*/, const char* /*notice*/) {}, nullptr);
    return handle;
}

/// Has the host that `handle` is trying come last for a while.
void Connector::note_silence(PGconn* handle) {
    const std::lock_guard lock(mutex_);
    for (auto& host : hosts_) {
        const bool same_host =
            host.address.empty() ? host.name == PQhost(handle) : host.address == PQhostaddr(handle);
        if (same_host && (host.port.empty() || host.port == PQport(handle))) {
            host.silent_until = after(silence_memory);
        }
    }
}

}  // namespace jtx::detail::postgres
