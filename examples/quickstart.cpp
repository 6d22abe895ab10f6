// Three orders, each a row, an invoice file and (with JTX_REDIS_URL set) a job: one commits, one
// fails, and one is cut short by a crash.

#include <cstdlib>
#include <filesystem>
#include <iostream>
#include <optional>
#include <random>
#include <stdexcept>
#include <string>

#include <jtx/files.hpp>
#include <jtx/jtx.hpp>
#include <jtx/redis.hpp>
#include <jtx/sqlite.hpp>

#include "platform/system.hpp"

namespace {

constexpr const char* folder_prefix = "jtx-quickstart-";

class Shop {
public:
    explicit Shop(const std::filesystem::path& folder, jtx::Observer observer = {})
        : manager({.observer = std::move(observer)}),
          db_(manager.add<jtx::Sqlite>("db", {.path = folder / "shop.db"})),
          docs_(manager.add<jtx::Files>("docs", {.root = folder / "invoices"})),
          jobs_(folder.filename().string() + ":to-ship") {
        if (const char* url = std::getenv("JTX_REDIS_URL"); url != nullptr && *url != '\0') {
            queue_ = manager.add<jtx::Redis>("queue", {.url = url});
        }
    }

    void create_tables() {
        manager.run([&](jtx::Transaction& tx) {
            tx.use(db_).execute("CREATE TABLE orders(id INTEGER PRIMARY KEY, item TEXT NOT NULL)");
        });
    }

    void place_order(const std::string& item, bool card_works = true) {
        manager.run({.name = "place order"}, [&](jtx::Transaction& tx) {
            const auto sql = tx.use(db_);
            sql.execute("INSERT INTO orders(item) VALUES (?)", item);
            const auto id = sql.last_insert_id();
            tx.use(docs_).write_json(std::to_string(id) + ".json", {{"order", id}, {"item", item}});
            if (queue_) {
                tx.use(*queue_).rpush(jobs_, id);
            }
            if (!card_works) {
                throw std::runtime_error("the card was declined");
            }
        });
    }

    void show() {
        manager.run({.read_only = true}, [&](jtx::Transaction& tx) {
            std::cout << "   rows:    ";
            for (const auto& [id, item] :
                 tx.use(db_).query<int, std::string>("SELECT * FROM orders")) {
                std::cout << ' ' << id << '=' << item;
            }
            std::cout << "\n   invoices:";
            for (const auto& name : tx.use(docs_).list()) {
                std::cout << ' ' << name.string();
            }
            if (queue_) {
                std::cout << "\n   jobs:    ";
                for (const auto& job : tx.use(*queue_).lrange(jobs_, 0, -1)) {
                    std::cout << ' ' << job;
                }
            }
            std::cout << '\n';
        });
    }

    void drop_jobs() {
        if (queue_) {
            manager.run([&](jtx::Transaction& tx) { tx.use(*queue_).del(jobs_); });
        }
    }

    jtx::JtxTransactionManager manager;

private:
    jtx::Handle<jtx::Sqlite> db_;
    jtx::Handle<jtx::Files> docs_;
    std::optional<jtx::Handle<jtx::Redis>> queue_;
    std::string jobs_;
};

void commit_and_roll_back(const std::filesystem::path& folder) {
    Shop shop(folder);
    shop.create_tables();

    std::cout << "1. An order for tea commits.\n";
    shop.place_order("tea");
    shop.show();

    std::cout << "2. An order for coffee fails after all its writes, and rolls back: ";
    try {
        shop.place_order("coffee", false);
    } catch (const std::runtime_error& error) {
        std::cout << error.what() << ".\n";
    }
    shop.show();
}

void order_and_crash(const std::filesystem::path& folder) {
    Shop(folder, [](const jtx::Event& event) {
        if (event.kind == jtx::EventKind::commit && event.resource == "db") {
            example::kill_this_process();
        }
    }).place_order("cocoa");
}

void crash_and_recover(const std::string& program, const std::filesystem::path& folder) {
    std::cout << "3. An order for cocoa: the process is killed just after the database commits.\n"
              << std::flush;
    example::run_again(program, folder.filename().string());
    std::cout << "   Its invoice is " << (exists(folder / "invoices/2.json") ? "there" : "missing")
              << ". The program starts again.\n";

    Shop shop(folder);
    const auto report = shop.manager.recover();
    for (const auto& branch : report.committed) {
        std::cout << "   Recovery committed \"" << branch.resource << "\".\n";
    }
    shop.show();
    shop.drop_jobs();
}

}  // namespace

int main(int argc, char** argv) try {
    example::use_utf8(argc, argv);
    const auto temporary = std::filesystem::temp_directory_path();
    // The process that is to be killed is given the name of the first one's folder.
    if (argc == 2 && std::string(argv[1]).starts_with(folder_prefix)) {
        order_and_crash(temporary / argv[1]);
        return EXIT_FAILURE;
    }

    std::filesystem::path folder;
    do {
        folder = temporary / (folder_prefix + std::to_string(std::random_device()()));
    } while (!std::filesystem::create_directory(folder));
    try {
        commit_and_roll_back(folder);
        crash_and_recover(argv[0], folder);
    } catch (...) {
        std::filesystem::remove_all(folder);
        throw;
    }
    std::filesystem::remove_all(folder);
} catch (const std::exception& error) {
    std::cerr << "quickstart: " << error.what() << '\n';
    return EXIT_FAILURE;
}
