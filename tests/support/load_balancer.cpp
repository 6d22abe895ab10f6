#include "load_balancer.hpp"

#include <array>
#include <cerrno>
#include <system_error>
#include <vector>

#include <poll.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

namespace jtx::test {
namespace {

/// A unix socket on which `call`, which is bind or connect, has succeeded; or else -1.
template <class Call>
int unix_socket_at(const std::filesystem::path& path, Call call) {
    sockaddr_un address{};
    address.sun_family = AF_UNIX;
    path.string().copy(address.sun_path, sizeof address.sun_path - 1);
    const int socket = ::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (call(socket, reinterpret_cast<sockaddr*>(&address), sizeof address) != 0) {
        ::close(socket);
        return -1;
    }
    return socket;
}

}  // namespace

struct LoadBalancer::Link {
    std::size_t number;
    int client;
    int server;

    void close() {
        ::close(client);
        ::close(server);
        client = -1;
    }
};

LoadBalancer::LoadBalancer(const std::filesystem::path& target)
    : socket_(folder_ / target.filename()),
      listener_(unix_socket_at(socket_, ::bind)),
      target_(target) {
    if (listener_ < 0 || ::listen(listener_, SOMAXCONN) != 0) {
        throw std::system_error(errno, std::generic_category(), "listen");
    }
    thread_ = std::thread([this] { serve(); });
}

LoadBalancer::~LoadBalancer() {
    stopping_ = true;
    thread_.join();
    ::close(listener_);
}

void LoadBalancer::lead_to(const std::filesystem::path& target) {
    const std::lock_guard lock(mutex_);
    target_ = target;
}

void LoadBalancer::forget(Forgotten behaviour) {
    behaviour_ = behaviour;
    forgotten_ = connections_.load();
}

void LoadBalancer::serve() {
    std::vector<Link> links;
    while (!stopping_) {
        std::vector<pollfd> sockets{{listener_, POLLIN, 0}};
        for (const auto& link : links) {
            sockets.push_back({link.client, POLLIN, 0});
            sockets.push_back({link.server, POLLIN, 0});
        }
        ::poll(sockets.data(), frozen_ ? 1 : sockets.size(), 10);
        for (std::size_t index = 1; index < sockets.size() && !frozen_; ++index) {
            auto& link = links[(index - 1) / 2];
            if (sockets[index].revents != 0 && link.client >= 0 && !pass(link, index % 2 == 1)) {
                link.close();
            }
        }
        if (sockets[0].revents != 0) {
            const std::lock_guard lock(mutex_);
            links.push_back({++connections_, ::accept4(listener_, nullptr, nullptr, SOCK_CLOEXEC),
                             unix_socket_at(target_, ::connect)});
            if (links.back().server < 0) {
                links.back().close();
            }
        }
        std::erase_if(links, [](const Link& link) { return link.client < 0; });
    }
    for (auto& link : links) {
        link.close();
    }
}

/// Returns false if the link has ended.
bool LoadBalancer::pass(Link& link, bool from_client) {
    std::array<char, 65536> bytes{};
    const auto size = ::read(from_client ? link.client : link.server, bytes.data(), bytes.size());
    if (size <= 0) {
        return false;
    }
    requests_ += from_client ? 1 : 0;
    if (link.number <= forgotten_) {
        return behaviour_ == Forgotten::stays_silent;
    }
    return ::send(from_client ? link.server : link.client, bytes.data(),
                  static_cast<std::size_t>(size), MSG_NOSIGNAL) == size;
}

}  // namespace jtx::test
