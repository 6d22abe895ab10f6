#include "shop.hpp"

#include <chrono>
#include <thread>

namespace {

constexpr const char* schema = R"(
    CREATE TABLE IF NOT EXISTS stock (item TEXT PRIMARY KEY, quantity INTEGER NOT NULL);
    CREATE TABLE IF NOT EXISTS orders (id INTEGER PRIMARY KEY, item TEXT NOT NULL,
                                       quantity INTEGER NOT NULL,
                                       shipments INTEGER NOT NULL DEFAULT 0);
    CREATE TABLE IF NOT EXISTS jobs (order_id INTEGER PRIMARY KEY))";

constexpr const char* job_list = "to-ship";

jtx::Mode writing(const char* name) {
    return {.timeout = std::chrono::seconds(10), .attempts = 5, .name = name};
}

jtx::Mode reading(const char* name) {
    auto mode = writing(name);
    mode.read_only = true;
    return mode;
}

std::string invoice_file(std::int64_t id) {
    return std::to_string(id) + ".json";
}

[[noreturn]] void no_such_order(std::int64_t id) {
    throw Refusal(404, "there is no order " + std::to_string(id));
}

}  // namespace

Shop::Shop(const std::filesystem::path& data, const std::optional<std::string>& redis_url)
    : db_(manager_.add<jtx::Sqlite>("db", {.path = data / "shop.db"})),
      invoices_(manager_.add<jtx::Files>("invoices", {.root = data / "invoices"})) {
    if (redis_url) {
        queue_ = manager_.add<jtx::Redis>("queue", {.url = *redis_url});
    }
    std::filesystem::create_directories(data);
    manager_.recover();
    manager_.run([&](jtx::Transaction& tx) { tx.use(db_).execute_script(schema); });
}

std::int64_t Shop::add_stock(const Goods& goods) {
    return manager_.run(writing("add stock"), [&](jtx::Transaction& tx) {
        return tx.use(db_).query_value<std::int64_t>(
            "INSERT INTO stock VALUES (?, ?) ON CONFLICT (item) "
            "DO UPDATE SET quantity = quantity + excluded.quantity RETURNING quantity",
            goods.item, goods.quantity);
    });
}

std::int64_t Shop::place_order(const Goods& goods) {
    return manager_.run(writing("place order"), [&](jtx::Transaction& tx) {
        const auto sql = tx.use(db_);
        if (sql.execute("UPDATE stock SET quantity = quantity - ?2 WHERE item = ?1 "
                        "AND quantity >= ?2",
                        goods.item, goods.quantity) == 0) {
            throw Refusal(409, "too little stock of " + jtx::quote(goods.item));
        }
        sql.execute("INSERT INTO orders (item, quantity) VALUES (?, ?)", goods.item,
                    goods.quantity);
        const auto id = sql.last_insert_id();
        tx.use(invoices_).write_json(
            invoice_file(id), {{"id", id}, {"item", goods.item}, {"quantity", goods.quantity}});
        if (queue_) {
            tx.use(*queue_).rpush(job_list, std::to_string(id));
        } else {
            sql.execute("INSERT INTO jobs VALUES (?)", id);
        }
        return id;
    });
}

void Shop::ship_next(std::chrono::milliseconds wait) {
    const auto ship = [&](jtx::Transaction& tx, const std::optional<std::string>& job) {
        if (job) {
            tx.use(db_).execute("UPDATE orders SET shipments = shipments + 1 WHERE id = ?", *job);
        }
        return job.has_value();
    };
    // The table comes first: an earlier run without Redis may have left jobs in it.
    const bool shipped = manager_.run(writing("ship"), [&](jtx::Transaction& tx) {
        return ship(tx, tx.use(db_).query_value<std::optional<std::string>>(
                            "DELETE FROM jobs WHERE order_id = (SELECT min(order_id) FROM jobs) "
                            "RETURNING CAST(order_id AS TEXT)"));
    });
    if (shipped) {
        return;
    }
    if (!queue_) {
        std::this_thread::sleep_for(wait);
        return;
    }
    // The job is taken before the database is used, so that waiting for it holds no lock.
    manager_.run(writing("ship"),
                 [&](jtx::Transaction& tx) { ship(tx, tx.use(*queue_).blpop(job_list, wait)); });
}

nlohmann::json Shop::stock() {
    return manager_.run(reading("get stock"), [&](jtx::Transaction& tx) {
        auto stock = nlohmann::json::object();
        for (const auto& [item, quantity] :
             tx.use(db_).query<std::string, std::int64_t>("SELECT item, quantity FROM stock")) {
            stock[item] = quantity;
        }
        return stock;
    });
}

nlohmann::json Shop::order(std::int64_t id) {
    const auto row = manager_.run(reading("get order"), [&](jtx::Transaction& tx) {
        return tx.use(db_).query_row<std::string, std::int64_t, int>(
            "SELECT item, quantity, shipments FROM orders WHERE id = ?", id);
    });
    if (!row) {
        no_such_order(id);
    }
    const auto& [item, quantity, shipments] = *row;
    return {{"id", id},
            {"item", item},
            {"quantity", quantity},
            {"shipped", shipments > 0},
            {"shipments", shipments}};
}

nlohmann::json Shop::invoice(std::int64_t id) {
    auto invoice = manager_.run(reading("get invoice"), [&](jtx::Transaction& tx) {
        return tx.use(invoices_).read_json(invoice_file(id));
    });
    if (!invoice) {
        no_such_order(id);
    }
    return *invoice;
}
