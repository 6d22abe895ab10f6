#include "http.hpp"

#include <cstddef>
#include <cstdint>
#include <exception>
#include <iostream>
#include <string>

#include "../platform/system.hpp"

namespace {

using httplib::ContentReader;
using httplib::Request;
using httplib::Response;
using nlohmann::json;

constexpr std::size_t max_body = 16384;
constexpr std::size_t max_item = 200;
constexpr std::int64_t max_quantity = 1'000'000'000;
/// A client keeps a thread for as long as it keeps its connection.
constexpr std::size_t threads = 64;

void answer(Response& response, int status, const json& body) {
    response.status = status;
    response.set_content(body.dump(-1, ' ', false, json::error_handler_t::replace) + "\n",
                         "application/json");
}

/// httplib's own limit does not hold for a chunked body.
std::string read_body(const Request& request, const ContentReader& reader) {
    std::string body;
    const auto keep = [&](const char* bytes, std::size_t size) {
        body.append(bytes, body.size() > max_body ? 0 : size);
        return true;
    };
    if (request.is_multipart_form_data()) {
        reader([](const httplib::MultipartFormData& /*part*/) { return true; }, keep);
        throw Refusal(415, "the body must be JSON, not a form");
    }
    const bool announced =
        request.has_header("Content-Length") || request.has_header("Transfer-Encoding");
    if (announced && !reader(keep)) {
        throw Refusal(400, "the body is cut short");
    }
    if (body.size() > max_body) {
        throw Refusal(413, "the body is larger than " + std::to_string(max_body) + " bytes");
    }
    return body;
}

Goods read_goods(const Request& request, const ContentReader& reader) {
    json body;
    try {
        body = json::parse(read_body(request, reader));
    } catch (const json::exception& error) {
        throw Refusal(400, std::string("the body is not JSON: ") + error.what());
    }
    if (!body.is_object()) {
        throw Refusal(400, R"(the body must be an object with "item" and "quantity")");
    }
    const auto* item = body["item"].get_ptr<const std::string*>();
    if (item == nullptr || item->empty() || item->size() > max_item) {
        throw Refusal(400, "item must be a string of 1 to " + std::to_string(max_item) + " bytes");
    }
    const auto& quantity = body["quantity"];
    if (!quantity.is_number_integer() || quantity < 1 || quantity > max_quantity) {
        throw Refusal(400,
                      "quantity must be a whole number from 1 to " + std::to_string(max_quantity));
    }
    return {*item, quantity.get<std::int64_t>()};
}

void answer_failure(const Request& /*request*/, Response& response,
                    const std::exception_ptr& failure) {
    const auto fail = [&](int status, const std::exception& error, const char* cause) {
        std::cerr << std::string(error.what()) + "\n";
        answer(response, status, {{"error", cause}});
    };
    try {
        std::rethrow_exception(failure);
    } catch (const Refusal& refusal) {
        answer(response, refusal.status, {{"error", refusal.what()}});
    } catch (const jtx::OutcomeUnknown& error) {
        fail(500, error, "the request may have taken effect");
    } catch (const jtx::PartialCommit& error) {
        fail(500, error, "the request took effect in part");
    } catch (const jtx::Error& error) {
        fail(503, error, "the store is busy or down; nothing was changed");
    } catch (const std::exception& error) {
        fail(500, error, "the server failed");
    }
}

}  // namespace

void serve(httplib::Server& server, Shop& shop) {
    server.Post("/stock", [&](const Request& request, Response& response, const ContentReader& in) {
        const auto goods = read_goods(request, in);
        answer(response, 200, {{"item", goods.item}, {"quantity", shop.add_stock(goods)}});
    });
    server.Post("/orders",
                [&](const Request& request, Response& response, const ContentReader& in) {
                    answer(response, 201, {{"id", shop.place_order(read_goods(request, in))}});
                });
    server.Get("/stock", [&](const Request& /*request*/, Response& response) {
        answer(response, 200, shop.stock());
    });
    server.Get(R"(/orders/(\d{1,18}))", [&](const Request& request, Response& response) {
        answer(response, 200, shop.order(std::stoll(request.matches[1])));
    });
    server.Get(R"(/orders/(\d{1,18})/invoice)", [&](const Request& request, Response& response) {
        answer(response, 200, shop.invoice(std::stoll(request.matches[1])));
    });

    server.set_exception_handler(answer_failure);
    server.set_error_handler([](const Request& /*request*/, Response& response) {
        if (response.body.empty()) {
            answer(response, response.status,
                   {{"error", response.status == 404 ? "no such route" : "a malformed request"}});
        }
    });
    server.new_task_queue = [] { return new httplib::ThreadPool(threads); };
    server.set_tcp_nodelay(true).set_keep_alive_timeout(1);
}

int open_port(httplib::Server& server, int port) {
    // By default httplib shares a port that is taken, and lets only five connections wait.
    socket_t listener = INVALID_SOCKET;
    server.set_socket_options([&listener](socket_t socket) {
        example::claim_port(socket);
        listener = socket;
    });
    const int opened = port == 0 ? server.bind_to_any_port("127.0.0.1")
                                 : (server.bind_to_port("127.0.0.1", port) ? port : -1);
    server.set_socket_options(nullptr);
    if (opened < 0 || ::listen(listener, SOMAXCONN) != 0) {
        throw std::runtime_error("cannot listen on port " + std::to_string(port) +
                                 ": it is taken, or not allowed");
    }
    return opened;
}
