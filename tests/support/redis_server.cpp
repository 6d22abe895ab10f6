#include "redis_server.hpp"

#include <algorithm>
#include <array>
#include <cstdlib>
#include <list>
#include <span>
#include <stdexcept>
#include <system_error>
#include <utility>

#include <hiredis/hiredis.h>
#include <netinet/in.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

namespace jtx::test {
namespace {

namespace fs = std::filesystem;
using Kind = RedisReply::Kind;

RedisReply convert(const redisReply& native) {
    RedisReply reply;
    if (native.type == REDIS_REPLY_INTEGER) {
        reply = {.kind = Kind::integer, .integer = native.integer};
    } else if (native.type == REDIS_REPLY_ARRAY) {
        reply.kind = Kind::array;
        for (const redisReply* element : std::span(native.element, native.elements)) {
            reply.elements.push_back(convert(*element));
        }
    } else if (native.type != REDIS_REPLY_NIL) {
        reply.kind = native.type == REDIS_REPLY_ERROR ? Kind::error : Kind::text;
        reply.text.assign(native.str, native.len);
    }
    return reply;
}

/// A socket that `attach`, which is bind or connect, has tied to `path`; or -1.
int unix_socket(const fs::path& path, int (*attach)(int, const sockaddr*, socklen_t)) {
    sockaddr_un address{.sun_family = AF_UNIX, .sun_path = {}};
    path.string().copy(address.sun_path, sizeof(address.sun_path) - 1);
    const int socket = ::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (attach(socket, reinterpret_cast<const sockaddr*>(&address), sizeof(address)) != 0) {
        ::close(socket);
        return -1;
    }
    return socket;
}

/// Empty once the other side has closed.
std::string receive_some(int socket) {
    std::array<char, 65536> bytes;
    const auto size = ::recv(socket, bytes.data(), bytes.size(), 0);
    return {bytes.data(), static_cast<std::size_t>(std::max<ssize_t>(size, 0))};
}

bool send_all(int socket, std::string_view bytes) {
    return ::send(socket, bytes.data(), bytes.size(), MSG_NOSIGNAL) == std::ssize(bytes);
}

}  // namespace

std::string free_port() {
    const int socket = ::socket(AF_INET, SOCK_STREAM, 0);
    sockaddr_in address{};
    address.sin_family = AF_INET;
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    socklen_t size = sizeof(address);
    const bool bound = ::bind(socket, reinterpret_cast<sockaddr*>(&address), size) == 0 &&
                       ::getsockname(socket, reinterpret_cast<sockaddr*>(&address), &size) == 0;
    ::close(socket);
    return bound ? std::to_string(ntohs(address.sin_port))
                 : throw std::runtime_error("there is no free port");
}

RedisClient::RedisClient(const fs::path& socket) : context_(redisConnectUnix(socket.c_str())) {}

RedisClient::~RedisClient() {
    redisFree(static_cast<redisContext*>(context_));
}

RedisReply RedisClient::command(const std::vector<std::string>& words) {
    std::vector<const char*> starts;
    std::vector<std::size_t> sizes;
    for (const auto& word : words) {
        starts.push_back(word.data());
        sizes.push_back(word.size());
    }
    char* request = nullptr;
    const auto size = redisFormatCommandArgv(&request, static_cast<int>(words.size()),
                                             starts.data(), sizes.data());
    // Sent here, since hiredis would raise SIGPIPE on a server that a test has killed.
    const bool sent = static_cast<redisContext*>(context_)->err == 0 &&
                      send_all(static_cast<redisContext*>(context_)->fd,
                               {request, static_cast<std::size_t>(size)});
    redisFreeCommand(request);
    if (!sent) {
        throw std::runtime_error("cannot reach the test's Redis server");
    }
    return receive();
}

RedisReply RedisClient::receive() {
    void* native = nullptr;
    if (redisGetReply(static_cast<redisContext*>(context_), &native) != REDIS_OK) {
        throw std::runtime_error("no reply from the test's Redis server");
    }
    auto reply = convert(*static_cast<redisReply*>(native));
    freeReplyObject(native);
    return reply;
}

RedisServer::RedisServer(std::vector<std::string> arguments) : arguments_(std::move(arguments)) {
    start();
}

RedisServer::RedisServer(std::vector<std::string> arguments, std::string_view configuration)
    : arguments_(std::move(arguments)) {
    write_file(folder_ / "redis.conf", configuration);
    start();
}

void RedisServer::start() {
    fs::create_directories(folder_ / "data");
    fs::remove(socket());
    const char* program = std::getenv("JTX_REDIS_SERVER");
    std::vector<std::string> command{program != nullptr ? program : "redis-server"};
    if (fs::exists(folder_ / "redis.conf")) {
        command.push_back(folder_ / "redis.conf");
    }
    for (const auto& [name, value] : std::map<std::string, std::string>{
             {"--port", "0"},
             {"--unixsocket", socket()},
             {"--dir", folder_ / "data"},
             {"--save", ""},
             {"--appendonly", "yes"},
             // Each write reaches the file before its reply, which is enough to outlive a kill.
             {"--appendfsync", "no"}}) {
        command.insert(command.end(), {name, value});
    }
    command.insert(command.end(), arguments_.begin(), arguments_.end());
    process_.emplace(command, folder_ / "log");

    const auto answers = [&] {
        try {
            return !RedisClient(socket()).command({"PING"}).text.starts_with("LOADING");
        } catch (const std::runtime_error&) {
            return false;
        }
    };
    if (!eventually([&] { return !process_->running() || answers(); }) || !process_->running()) {
        throw std::runtime_error("redis-server did not start:\n" +
                                 read_file(folder_ / "log").value_or(""));
    }
}

void RedisServer::stop() {
    process_->signal(SIGTERM);
    process_->wait();
}

void RedisServer::kill() {
    process_->kill();
}

void RedisServer::restart() {
    kill();
    start();
}

void RedisServer::restart_empty() {
    kill();
    fs::remove_all(folder_ / "data");
    start();
}

void RedisServer::restart_as_clone_of(const RedisServer& original) {
    original.command({"SAVE"});
    kill();
    fs::remove_all(folder_ / "data");
    // A server that keeps an append-only file loads no dump, but takes one as that file.
    fs::create_directories(folder_ / "data");
    fs::copy_file(original.folder_ / "data/dump.rdb", folder_ / "data/appendonly.aof");
    start();
}

void RedisServer::freeze() {
    process_->signal(SIGSTOP);
    const auto status = "/proc/" + std::to_string(process_->pid()) + "/status";
    eventually([&] { return read_file(status).value().find("(stopped)") != std::string::npos; });
}

void RedisServer::thaw() {
    process_->signal(SIGCONT);
}

RedisReply RedisServer::command(const std::vector<std::string>& words) const {
    auto reply = RedisClient(socket()).command(words);
    if (reply.kind == Kind::error) {
        throw std::runtime_error(words.at(0) + ": " + reply.text);
    }
    return reply;
}

std::optional<std::string> RedisServer::text(const std::vector<std::string>& words) const {
    auto reply = command(words);
    return reply.kind == Kind::nil ? std::nullopt : std::optional(std::move(reply.text));
}

std::int64_t RedisServer::integer(const std::vector<std::string>& words) const {
    return command(words).integer;
}

std::vector<std::string> RedisServer::texts(const std::vector<std::string>& words) const {
    std::vector<std::string> all;
    for (auto& element : command(words).elements) {
        all.push_back(std::move(element.text));
    }
    return all;
}

std::optional<std::string> RedisServer::get(const std::string& key) const {
    return text({"GET", key});
}

std::vector<std::string> RedisServer::list(const std::string& key) const {
    return texts({"LRANGE", key, "0", "-1"});
}

std::size_t RedisServer::prepared_branches() const {
    return count_fields("branch:");
}

std::size_t RedisServer::held_keys() const {
    return count_fields("lock:");
}

std::size_t RedisServer::count_fields(const std::string& prefix) const {
    return static_cast<std::size_t>(
        std::ranges::count_if(texts({"HKEYS", "jtx:state"}),
                              [&](const auto& field) { return field.starts_with(prefix); }));
}

struct RedisProxy::Link {
    Link(int client_socket, int server_socket) : client(client_socket), server(server_socket) {}
    Link(const Link&) = delete;
    Link& operator=(const Link&) = delete;
    ~Link() {
        // Closing alone would go unnoticed while a forked child has the socket too.
        for (const int socket : {client, server}) {
            ::shutdown(socket, SHUT_RDWR);
            ::close(socket);
        }
    }

    bool forward_reply() {
        const auto bytes = receive_some(server);
        answered = true;
        return !bytes.empty() && action == Action::pass && send_all(client, bytes);
    }

    int client;
    int server;
    bool answered = true;
    Action action = Action::pass;
};

RedisProxy::RedisProxy(const RedisServer& server)
    : target_(server.socket()), listener_(unix_socket(folder_ / "proxy.sock", ::bind)) {
    if (::listen(listener_, SOMAXCONN) != 0) {
        throw std::system_error(errno, std::generic_category(), "listen");
    }
    thread_ = std::thread([this] { serve(); });
}

RedisProxy::~RedisProxy() {
    ::shutdown(listener_, SHUT_RDWR);
    thread_.join();
    ::close(listener_);
}

void RedisProxy::set_filter(Filter filter) {
    const std::lock_guard lock(mutex_);
    filter_ = std::move(filter);
}

void RedisProxy::once(Action action, std::string text) {
    set_filter([action, text = std::move(text), done = false](std::string_view request) mutable {
        // The scripts' own text holds all the words that a test may wait for.
        if (done || request.find(text) == std::string_view::npos ||
            request.find("#!lua") != std::string_view::npos) {
            return Action::pass;
        }
        done = true;
        return action;
    });
}

bool RedisProxy::forward_request(Link& link) {
    const auto bytes = receive_some(link.client);
    if (bytes.empty()) {
        return false;
    }
    if (std::exchange(link.answered, false)) {
        ++round_trips_;
        const std::lock_guard lock(mutex_);
        link.action = filter_ ? filter_(bytes) : Action::pass;
    }
    return link.action != Action::lose_request && send_all(link.server, bytes);
}

void RedisProxy::serve() {
    std::list<Link> links;
    for (;;) {
        std::vector<pollfd> sockets{{listener_, POLLIN, 0}};
        for (const auto& link : links) {
            sockets.insert(sockets.end(), {{link.client, POLLIN, 0}, {link.server, POLLIN, 0}});
        }
        ::poll(sockets.data(), sockets.size(), -1);

        std::size_t next = 1;
        for (auto link = links.begin(); link != links.end(); next += 2) {
            const bool open = (sockets[next + 1].revents == 0 || link->forward_reply()) &&
                              (sockets[next].revents == 0 || forward_request(*link));
            link = open ? std::next(link) : links.erase(link);
        }
        if ((sockets[0].revents & POLLHUP) != 0) {
            return;
        }
        if (sockets[0].revents != 0) {
            const int client = ::accept4(listener_, nullptr, nullptr, SOCK_CLOEXEC);
            ++connections_;
            if (links.emplace_back(client, unix_socket(target_, ::connect)).server < 0) {
                links.pop_back();
            }
        }
    }
}

}  // namespace jtx::test
