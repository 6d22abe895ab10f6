// Handlers on an Asio executor, each with a transaction of its own. They interleave, move between
// threads, and one is cancelled.

#include <chrono>
#include <exception>
#include <filesystem>
#include <iostream>
#include <string>
#include <system_error>
#include <utility>

#include <asio/bind_cancellation_slot.hpp>
#include <asio/cancellation_signal.hpp>
#include <asio/co_spawn.hpp>
#include <asio/post.hpp>
#include <asio/steady_timer.hpp>
#include <asio/strand.hpp>
#include <asio/thread_pool.hpp>
#include <asio/use_awaitable.hpp>
#include <asio/use_future.hpp>

#include <jtx/files.hpp>
#include <jtx/jtx.hpp>
#include <jtx/sqlite.hpp>

using namespace std::chrono_literals;

namespace {

asio::awaitable<void> pause_for(std::chrono::milliseconds time) {
    asio::steady_timer timer(co_await asio::this_coro::executor, time);
    co_await timer.async_wait(asio::use_awaitable);
}

class Shop {
public:
    explicit Shop(const std::filesystem::path& folder)
        : db_(manager_.add<jtx::Sqlite>("db", {.path = folder / "shop.db"})),
          docs_(manager_.add<jtx::Files>("docs", {.root = folder / "invoices"})) {
        jtx::migrate(manager_, db_, {"CREATE TABLE orders(item TEXT)"});
    }

    asio::awaitable<void> order(std::string item, std::chrono::milliseconds payment_takes) {
        // If the handler is cancelled, the guard rolls back this transaction and no other.
        auto tx = manager_.detached({.name = item});
        tx.use(docs_).write(item + ".txt", "paid\n");
        co_await pause_for(payment_takes);

        // SQLite has one writer, so its lock is taken after the last co_await. A handler that held
        // it across one would keep the others waiting, or give them SelfDeadlock on its thread.
        tx.use(db_).execute("INSERT INTO orders VALUES (?)", item);
        tx.commit();
    }

    void print() {
        manager_.run({.read_only = true}, [&](jtx::Transaction& tx) {
            std::cout << "rows:";
            for (const auto& [item] :
                 tx.use(db_).query<std::string>("SELECT item FROM orders ORDER BY 1")) {
                std::cout << ' ' << item;
            }
            std::cout << "\ninvoices:";
            for (const auto& name : tx.use(docs_).list()) {
                std::cout << ' ' << name.string();
            }
            std::cout << '\n';
        });
    }

private:
    jtx::JtxTransactionManager manager_;
    jtx::Handle<jtx::Sqlite> db_;
    jtx::Handle<jtx::Files> docs_;
};

void serve(const std::filesystem::path& folder) {
    Shop shop(folder);
    asio::thread_pool threads(2);
    auto tea = asio::co_spawn(threads, shop.order("tea", 30ms), asio::use_future);
    auto cocoa = asio::co_spawn(threads, shop.order("cocoa", 10ms), asio::use_future);

    // A signal must be sent on the strand of the handler that it cancels.
    const auto strand = asio::make_strand(threads);
    asio::cancellation_signal cancel;
    auto piano = asio::co_spawn(strand, shop.order("piano", 1h),
                                asio::bind_cancellation_slot(cancel.slot(), asio::use_future));
    tea.get();
    cocoa.get();
    asio::post(strand, [&] { cancel.emit(asio::cancellation_type::terminal); });
    try {
        piano.get();
    } catch (const std::system_error&) {
        std::cout << "the piano was cancelled\n";
    }
    threads.join();
    shop.print();
}

}  // namespace

int main() {
    try {
        const auto folder = std::filesystem::temp_directory_path() /
                            ("jtx-coroutines-" + to_string(jtx::Identity::random()));
        serve(folder);
        std::filesystem::remove_all(folder);
    } catch (const std::exception& error) {
        std::cerr << error.what() << '\n';
        return 1;
    }
}
