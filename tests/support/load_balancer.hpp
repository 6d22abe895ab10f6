#pragma once

#include <atomic>
#include <cstddef>
#include <filesystem>
#include <mutex>
#include <thread>

#include "temp_dir.hpp"

namespace jtx::test {

/// Passes bytes between a unix socket of its own and a server's, and fails as a network does.
class LoadBalancer {
public:
    /// How a connection that it has forgotten behaves.
    enum class Forgotten { closes_when_used, stays_silent };

    /// Its own socket has the same name as `target`, in another folder.
    explicit LoadBalancer(const std::filesystem::path& target);
    LoadBalancer(const LoadBalancer&) = delete;
    LoadBalancer& operator=(const LoadBalancer&) = delete;
    ~LoadBalancer();

    [[nodiscard]] const std::filesystem::path& socket() const { return socket_; }
    /// How many connections it has accepted, and how many times a client has sent something.
    [[nodiscard]] std::size_t connections() const { return connections_; }
    [[nodiscard]] std::size_t requests() const { return requests_; }

    /// New connections go there. Those that are open stay where they are.
    void lead_to(const std::filesystem::path& target);
    /// Forgets the open connections without telling their clients.
    void forget(Forgotten behaviour);
    /// Holds back all bytes, on new connections too, until `thaw`.
    void freeze() { frozen_ = true; }
    void thaw() { frozen_ = false; }

private:
    struct Link;
    void serve();
    bool pass(Link& link, bool from_client);

    TempDir folder_;
    std::filesystem::path socket_;
    int listener_;
    std::mutex mutex_;
    std::filesystem::path target_;
    std::atomic<std::size_t> connections_ = 0;
    std::atomic<std::size_t> requests_ = 0;
    /// The connections up to this number are forgotten.
    std::atomic<std::size_t> forgotten_ = 0;
    std::atomic<Forgotten> behaviour_ = Forgotten::closes_when_used;
    std::atomic<bool> frozen_ = false;
    std::atomic<bool> stopping_ = false;
    std::thread thread_;
};

}  // namespace jtx::test
