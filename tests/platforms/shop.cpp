#include "shop.hpp"

#include <algorithm>
#include <utility>

namespace jtx::test {
namespace {

constexpr int kept_invoices = 5;

fs::path invoice(int number) {
    return fs::path(u8"Rechnungen für 東京") / std::to_string(number);
}

fs::path shelf(int number) {
    return "Shelf " + std::to_string(number);
}

}  // namespace

Shop::Shop(const fs::path& folder, Observer observer)
    : manager({.on_error = [](const Error& error) { ADD_FAILURE() << error.what(); },
               .observer = std::move(observer)}),
      db_(manager.add<Sqlite>("db", {.path = folder / "shop.db", .lock_timeout = 60s})),
      docs_(manager.add<Files>("docs", {.root = folder / "docs", .lock_timeout = 60s})) {
    migrate(manager, db_, {"CREATE TABLE orders(id INTEGER PRIMARY KEY)"});
}

int Shop::order() {
    return manager.run({.attempts = 100}, [&](Transaction& tx) {
        tx.use(db_).execute("INSERT INTO orders DEFAULT VALUES");
        const auto number = static_cast<int>(tx.use(db_).last_insert_id());
        const Docs docs = tx.use(docs_);
        docs.write(invoice(number), std::to_string(number));
        docs.remove(invoice(number - kept_invoices));
        docs.append("tally", "|");
        if (number > 1) {
            docs.rename(shelf(number - 1), shelf(number));
        }
        docs.write(shelf(number) / "latest", std::to_string(number));
        return number;
    });
}

int Shop::audit() {
    int orders = 0;
    std::vector<std::string> found;
    manager.run({.attempts = 100}, [&](Transaction& tx) {
        orders = tx.use(db_).query_value<int>("SELECT count(*) FROM orders");
        found.clear();
        for (const auto& path : tx.use(docs_).list_recursive()) {
            const bool is_folder = tx.use(docs_).is_directory(path);
            found.push_back(to_utf8(fs::path(path).make_preferred()) + "=" +
                            (is_folder ? "" : tx.use(docs_).read(path).value()));
        }
    });
    std::vector<std::string> expected;
    const auto expect = [&](const fs::path& path, const std::string& bytes) {
        expected.push_back(to_utf8(path) + "=" + bytes);
    };
    for (int number = std::max(1, orders - kept_invoices + 1); number <= orders; ++number) {
        expect(invoice(number), std::to_string(number));
    }
    if (orders > 0) {
        expect(invoice(orders).parent_path(), "");
        expect(shelf(orders), "");
        expect(shelf(orders) / "latest", std::to_string(orders));
        expect("tally", std::string(static_cast<std::size_t>(orders), '|'));
    }
    std::ranges::sort(found);
    std::ranges::sort(expected);
    EXPECT_EQ(found, expected);
    return orders;
}

const Role crashing_shop("crash", [](const fs::path& folder) {
    bool armed = false;
    Shop shop(folder, [&](const Event& event) {
        if (armed && event.kind == EventKind::commit && event.resource == "db") {
            crash();
        }
    });
    for (int number = 0; number < 8; armed = number == 7) {
        number = shop.order();
    }
});

const Role recovering_shop("recover", [](const fs::path& folder) {
    Shop shop(folder);
    // Windows may keep a dead process's locks for a moment, and its branch then looks alive.
    EXPECT_TRUE(eventually([&] { return shop.manager.recover().committed.size() == 1; }));
    EXPECT_EQ(shop.audit(), 8);
    EXPECT_EQ(shop.order(), 9);
});

}  // namespace jtx::test
