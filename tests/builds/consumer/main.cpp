#include <filesystem>

#include <jtx/files.hpp>
#include <jtx/jtx.hpp>
#include <jtx/redis.hpp>
#include <jtx/sqlite.hpp>

int main() {
    jtx::JtxTransactionManager manager;
    const auto db = manager.add<jtx::Sqlite>("db", {.path = "shop.db"});
    const auto docs = manager.add<jtx::Files>("docs", {.root = "invoices"});
    const auto queue = manager.add<jtx::Redis>("queue", {.url = "unix:///no/such.sock"});
    manager.run([&](jtx::Transaction& tx) {
        tx.use(db).database().exec("CREATE TABLE orders(item)");
        tx.use(docs).write_json("1.json", {{"item", "tea"}});
    });
    try {
        manager.run([&](jtx::Transaction& tx) { tx.use(queue).incr("orders"); });
    } catch (const jtx::ResourceError& error) {
        return error.resource() == "queue" && std::filesystem::exists("invoices/1.json") ? 0 : 1;
    }
    return 1;
}
