// A web backend with one transaction for each request, and a worker that ships the orders.

#include <atomic>
#include <chrono>
#include <csignal>
#include <exception>
#include <iostream>
#include <optional>
#include <string>
#include <thread>

#include <CLI/CLI.hpp>

#include "../platform/system.hpp"
#include "http.hpp"

namespace {

using namespace std::chrono_literals;

std::atomic<bool> stop_asked = false;

void ship_orders(Shop& shop) {
    while (!stop_asked) {
        try {
            shop.ship_next(200ms);
        } catch (const jtx::Error& error) {
            std::cerr << std::string(error.what()) + "\n";
            std::this_thread::sleep_for(1s);
        }
    }
}

/// Serves until SIGINT or SIGTERM, then finishes the requests that are under way.
void run(Shop& shop, int port) {
    for (const int signal : {SIGINT, SIGTERM}) {
        std::signal(signal, [](int /*signal*/) { stop_asked = true; });
    }

    httplib::Server server;
    serve(server, shop);
    port = open_port(server, port);
    std::thread worker(ship_orders, std::ref(shop));
    std::thread listener([&] { server.listen_after_bind(); });
    while (!server.is_running()) {
        std::this_thread::sleep_for(1ms);
    }
    std::cout << "listening on http://127.0.0.1:" << port << '\n' << std::flush;

    while (!stop_asked) {
        std::this_thread::sleep_for(20ms);
    }
    server.stop();
    listener.join();
    worker.join();
}

}  // namespace

int main(int argc, char** argv) {
    example::use_utf8(argc, argv);
    std::string data;
    int port = 0;
    std::optional<std::string> redis;

    CLI::App app("A shop on loopback that neither oversells nor loses an order.", "shop-server");
    app.allow_windows_style_options(false);
    app.add_option("--data", data, "The folder for the database and the invoices")->required();
    app.add_option("--port", port, "The port; 0 takes a free one")
        ->required()
        ->check(CLI::Range(0, 65535));
    app.add_option("--redis", redis, "The URL of a Redis server, to hold the queue of jobs");
    try {
        app.parse(argc, argv);
        Shop shop(example::to_path(data), redis);
        run(shop, port);
    } catch (const CLI::ParseError& error) {
        return app.exit(error) == 0 ? 0 : 2;
    } catch (const std::exception& error) {
        std::cerr << "shop-server: " << error.what() << '\n';
        return 1;
    }
}
