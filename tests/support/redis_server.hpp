#pragma once

#include <atomic>
#include <cstddef>
#include <filesystem>
#include <functional>
#include <map>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>
#include <thread>
#include <vector>

#include <jtx/redis_values.hpp>

#include "child_process.hpp"
#include "temp_dir.hpp"

namespace jtx::test {

/// A port of the loopback address on which nobody listens.
std::string free_port();

/// A plain hiredis connection, to look at a server and change it without jtx.
class RedisClient {
public:
    explicit RedisClient(const std::filesystem::path& socket);
    RedisClient(const RedisClient&) = delete;
    RedisClient& operator=(const RedisClient&) = delete;
    ~RedisClient();

    /// The reply, which may be an error. Throws if the connection fails.
    RedisReply command(const std::vector<std::string>& words);
    /// The next message, after a SUBSCRIBE.
    RedisReply receive();

private:
    void* context_;
};

/// A real redis-server on a private unix socket. It keeps an append-only file, so its data outlives
/// `kill`. It dies with the thread that started it. JTX_REDIS_SERVER names another program for it.
class RedisServer {
public:
    /// `arguments` go to redis-server after the defaults, such as {"--maxmemory", "1mb"}.
    explicit RedisServer(std::vector<std::string> arguments = {});
    /// The same with the text of a configuration file, which a sentinel needs.
    RedisServer(std::vector<std::string> arguments, std::string_view configuration);

    [[nodiscard]] std::filesystem::path socket() const { return folder_ / "redis.sock"; }
    [[nodiscard]] std::string url() const { return "unix://" + socket().string(); }

    /// Shuts the server down in good order.
    void stop();
    /// Ends it with SIGKILL.
    void kill();
    /// Kills it if it runs, and starts it with its data; or without.
    void restart();
    void restart_empty();
    /// Restarts it with a dump of another server's data.
    void restart_as_clone_of(const RedisServer& original);
    /// Makes it hang with its connections open, and go on.
    void freeze();
    void thaw();

    /// Runs one command without jtx, on a new connection, so from any thread or process.
    /// Throws if the reply is an error.
    RedisReply command(const std::vector<std::string>& words) const;
    /// The same, for a reply that is a text or nil; an integer; an array of texts.
    std::optional<std::string> text(const std::vector<std::string>& words) const;
    std::int64_t integer(const std::vector<std::string>& words) const;
    std::vector<std::string> texts(const std::vector<std::string>& words) const;

    [[nodiscard]] std::optional<std::string> get(const std::string& key) const;
    [[nodiscard]] std::vector<std::string> list(const std::string& key) const;
    /// How many prepared branches jtx has here, and how many keys they hold.
    [[nodiscard]] std::size_t prepared_branches() const;
    [[nodiscard]] std::size_t held_keys() const;

private:
    void start();
    [[nodiscard]] std::size_t count_fields(const std::string& prefix) const;

    TempDir folder_;
    std::vector<std::string> arguments_;
    std::optional<ChildProcess> process_;
};

/// Stands between jtx and a server, on a thread of its own, to count and to lose what passes.
class RedisProxy {
public:
    /// What to do with a request.
    enum class Action {
        pass,
        lose_request,  ///< Closes the connection; the server sees nothing.
        lose_reply,    ///< Closes the connection once the server has answered.
    };
    /// Gets the bytes of each request (of a long one, its start) before the server does.
    using Filter = std::function<Action(std::string_view request)>;

    explicit RedisProxy(const RedisServer& server);
    RedisProxy(const RedisProxy&) = delete;
    RedisProxy& operator=(const RedisProxy&) = delete;
    ~RedisProxy();

    [[nodiscard]] std::string url() const { return "unix://" + (folder_ / "proxy.sock").string(); }
    /// How often a client has sent something after the last reply, on all connections together.
    [[nodiscard]] std::size_t round_trips() const { return round_trips_; }
    [[nodiscard]] std::size_t connections() const { return connections_; }

    /// The filter runs on the proxy's thread.
    void set_filter(Filter filter);
    /// Takes `action` on the next request that holds `text`. jtx's commits and finishes hold
    /// "commit", its prepares "prepare", and an owner's finishes also "owner".
    void once(Action action, std::string text = {});

private:
    struct Link;
    void serve();
    bool forward_request(Link& link);

    TempDir folder_;
    std::filesystem::path target_;
    int listener_;
    std::atomic<std::size_t> round_trips_ = 0;
    std::atomic<std::size_t> connections_ = 0;
    std::mutex mutex_;
    Filter filter_;
    std::thread thread_;
};

}  // namespace jtx::test
