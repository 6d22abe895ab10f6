#pragma once

#include <chrono>
#include <cstdint>
#include <filesystem>
#include <optional>
#include <stdexcept>
#include <string>

#include <nlohmann/json.hpp>

#include <jtx/files.hpp>
#include <jtx/jtx.hpp>
#include <jtx/redis.hpp>
#include <jtx/sqlite.hpp>

/// A request that the shop turns down, with the HTTP status for it. Throwing it rolls back.
struct Refusal : std::runtime_error {
    Refusal(int http_status, const std::string& cause)
        : std::runtime_error(cause), status(http_status) {}
    int status;
};

struct Goods {
    std::string item;
    std::int64_t quantity = 0;
};

/// Stock and orders in SQLite, invoices in files, and jobs in Redis or else in SQLite.
/// Each function is one transaction, and may be called from any thread.
class Shop {
public:
    Shop(const std::filesystem::path& data, const std::optional<std::string>& redis_url);

    /// Returns how many are in stock afterwards.
    std::int64_t add_stock(const Goods& goods);
    /// Returns the order's id.
    std::int64_t place_order(const Goods& goods);
    /// Takes one job and marks its order shipped. If there is none, it waits up to `wait`.
    void ship_next(std::chrono::milliseconds wait);

    nlohmann::json stock();
    nlohmann::json order(std::int64_t id);
    nlohmann::json invoice(std::int64_t id);

private:
    jtx::JtxTransactionManager manager_;
    jtx::Handle<jtx::Sqlite> db_;
    jtx::Handle<jtx::Files> invoices_;
    std::optional<jtx::Handle<jtx::Redis>> queue_;
};
