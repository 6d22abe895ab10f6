#include <algorithm>
#include <iterator>
#include <map>
#include <set>
#include <sstream>

#include <SQLiteCpp/SQLiteCpp.h>
#include <gmock/gmock.h>

#include "shop.hpp"

namespace jtx::soak {
namespace {

namespace fs = std::filesystem;
using Ids = std::multiset<std::string>;

/// What one resource holds.
struct Stored {
    Ids orders;
    std::string counter;
};

Ids words_of(const std::string& text) {
    std::istringstream words(text);
    return {std::istream_iterator<std::string>(words), {}};
}

std::vector<fs::path> entries_of(const fs::path& folder) {
    std::error_code missing;
    return {fs::directory_iterator(folder, missing), {}};
}

std::string query_sqlite(const Shop& shop, const std::string& sql) {
    return SQLite::Database(shop.database, SQLite::OPEN_READWRITE).execAndGet(sql).getString();
}

Stored read_files(const Shop& shop) {
    Stored stored{.orders = {}, .counter = test::read_file(shop.root / "counter").value_or("0")};
    for (const auto& list : entries_of(shop.root / "lists")) {
        stored.orders.merge(words_of(test::read_file(list).value()));
    }
    const auto files = entries_of(shop.root / "orders");
    EXPECT_EQ(files.size(), stored.orders.size());
    for (const auto& file : files) {
        EXPECT_TRUE(stored.orders.contains(file.filename())) << file << " is in no list";
        EXPECT_TRUE(test::read_file(file) == bytes_of(file.filename())) << file << " is torn";
    }
    return stored;
}

Stored read_redis(const Shop& shop, const Ids& taken) {
    Stored stored{.orders = taken, .counter = shop.redis.get("counter").value_or("0")};
    const auto waiting = shop.redis.list("jobs");
    stored.orders.insert(waiting.begin(), waiting.end());
    EXPECT_EQ(shop.redis.get("pushed"), std::to_string(stored.orders.size()));
    return stored;
}

/// Expects each order to be once in each of its resources, and returns the orders.
std::set<std::string> expect_whole_orders(const std::map<char, Stored>& resources) {
    std::set<std::string> orders;
    for (const auto& [letter, stored] : resources) {
        orders.insert(stored.orders.begin(), stored.orders.end());
    }
    for (const auto& [letter, stored] : resources) {
        for (const auto& id : orders) {
            EXPECT_EQ(stored.orders.count(id), has_letter(id, letter) ? 1 : 0)
                << id << " in resource " << letter;
        }
        const auto counted = std::ranges::count_if(
            stored.orders, [](const std::string& id) { return has_letter(id, 'c'); });
        EXPECT_EQ(stored.counter, std::to_string(counted)) << "in resource " << letter;
    }
    return orders;
}

/// Expects all that the workers were told to be true, and counts the reports by their kind.
std::map<std::string, int> expect_true_reports(const Shop& shop,
                                               const std::set<std::string>& orders,
                                               const Ids& taken) {
    std::map<std::string, int> counts;
    std::istringstream lines(test::read_file(shop.reports).value());
    for (std::string line; std::getline(lines, line);) {
        std::string kind;
        std::string id;
        std::istringstream(line) >> kind >> id;
        ++counts[kind];
        if (kind == "committed" || kind == "refused") {
            EXPECT_EQ(orders.contains(id), kind == "committed") << line;
        } else if (kind == "taken") {
            EXPECT_TRUE(taken.contains(id)) << line;
        } else if (kind == "fault") {
            ADD_FAILURE() << line;
        }
    }
    return counts;
}

void expect_no_branches(const Shop& shop) {
    EXPECT_EQ(shop.postgres.query("SELECT gid FROM pg_prepared_xacts"), "");
    EXPECT_EQ(shop.redis.prepared_branches(), 0);
    EXPECT_EQ(shop.redis.held_keys(), 0);
    EXPECT_THAT(entries_of(shop.root / ".jtx/stage"), testing::IsEmpty());
    EXPECT_THAT(entries_of(shop.root / ".jtx/kept"), testing::IsEmpty());
}

}  // namespace

Shop::Shop() {
    const std::string schema =
        "CREATE TABLE orders(id text); CREATE INDEX orders_by_id ON orders(id);"
        "CREATE TABLE taken(id text);"
        "CREATE TABLE counter(value integer); INSERT INTO counter VALUES (0)";
    SQLite::Database(database, SQLite::OPEN_READWRITE | SQLite::OPEN_CREATE).exec(schema);
    postgres.query(schema);
    test::write_file(reports, "");
}

std::string audit(const Shop& shop) {
    expect_no_branches(shop);
    EXPECT_EQ(query_sqlite(shop, "PRAGMA integrity_check"), "ok");
    const auto in_sqlite = [&](const std::string& table) {
        return words_of(query_sqlite(shop, "SELECT group_concat(id, ' ') FROM " + table));
    };
    const auto in_postgres = [&](const std::string& table) {
        return words_of(shop.postgres.query("SELECT id FROM " + table));
    };
    auto taken = in_sqlite("taken");
    taken.merge(in_postgres("taken"));
    const auto orders = expect_whole_orders(
        {{'s', {in_sqlite("orders"), query_sqlite(shop, "SELECT value FROM counter")}},
         {'p', {in_postgres("orders"), shop.postgres.query("SELECT value FROM counter")}},
         {'f', read_files(shop)},
         {'r', read_redis(shop, taken)}});
    auto reports = expect_true_reports(shop, orders, taken);

    std::ostringstream summary;
    summary << orders.size() << " orders stored, " << reports["committed"] << " acknowledged, "
            << taken.size() << " jobs taken, " << reports["refused"] << " transactions refused, "
            << reports["unknown"] << " with an unknown outcome";
    return summary.str();
}

}  // namespace jtx::soak
