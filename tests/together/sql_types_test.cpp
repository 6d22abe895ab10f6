// The same values and statements mean the same to SQLite and PostgreSQL.

#include <stdexcept>

#include <gmock/gmock.h>
#include <nlohmann/json.hpp>

#include <jtx/jtx.hpp>
#include <jtx/postgres.hpp>
#include <jtx/sqlite.hpp>

#include "support/postgres_server.hpp"
#include "support/temp_dir.hpp"

namespace jtx::test::sql_types {

struct Price {
    std::int64_t cents = 0;
    friend bool operator==(const Price&, const Price&) = default;
};
enum class Shelf : std::uint8_t { low = 1, high = 200 };
enum class Colour { red, blue };

}  // namespace jtx::test::sql_types

template <>
struct jtx::SqlType<jtx::test::sql_types::Price> {
    using Stored = std::int64_t;
    static Stored to_sql(const test::sql_types::Price& price) { return price.cents; }
    static test::sql_types::Price from_sql(Stored cents) {
        return cents >= 0 ? test::sql_types::Price{cents} : throw std::range_error("below zero");
    }
};

template <>
struct jtx::SqlType<jtx::test::sql_types::Colour> {
    using Colour = test::sql_types::Colour;
    using Stored = std::string;
    static Stored to_sql(Colour colour) { return colour == Colour::red ? "red" : "blue"; }
    static Colour from_sql(const Stored& name) {
        return name == "red" ? Colour::red : Colour::blue;
    }
};

namespace jtx::test::sql_types {
namespace {

using namespace std::chrono;
using testing::HasSubstr;
using testing::ThrowsMessage;

struct Book {
    int id = 0;
    std::optional<std::string> title{};
    Shelf shelf{};
    Colour colour{};
    std::optional<Price> price{};
    system_clock::time_point added{};
    sys_days due{};
    std::filesystem::path file{};
    nlohmann::json tags{};

    friend bool operator==(const Book&, const Book&) = default;
};

template <class R>
class SqlTypes : public testing::Test {
protected:
    SqlTypes() {
        if constexpr (std::same_as<R, Sqlite>) {
            db = manager.add<R>("db", {.path = dir / "books.db"});
        } else {
            db = manager.add<R>("db", {.url = server.emplace().url()});
            sql().execute("SET TimeZone = 'Asia/Kathmandu'");
        }
    }
    typename R::Access sql() { return tx.use(db); }

    TempDir dir;
    std::optional<PostgresServer> server;
    JtxTransactionManager manager;
    Handle<R> db;
    Transaction tx = manager.request({.propagation = Propagation::never});
};

using Databases = testing::Types<Sqlite, Postgres>;
TYPED_TEST_SUITE(SqlTypes, Databases, );

TYPED_TEST(SqlTypes, AStructComesBackAsItWentIn) {
    const auto sql = this->sql();
    sql.execute(
        "CREATE TABLE book(id int, title text, shelf int, colour text, price bigint, "
        "added timestamptz, due date, file text, tags jsonb)");
    const Book full{1,
                    "it's :here",
                    Shelf::high,
                    Colour::blue,
                    Price{1250},
                    sys_days(1969y / 12 / 31) + 23h + 120us,
                    2026y / 2 / 28,
                    u8"b\u00FCcher/1.pdf",
                    {{"new", true}}};
    const Book bare{.id = 2};
    for (const auto& book : {full, bare}) {
        sql.execute("INSERT INTO book VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)", book.id,
                    book.title, book.shelf, book.colour, book.price, book.added, book.due,
                    book.file, book.tags);
    }
    std::vector<Book> found;
    for (auto& book : sql.template query<Book>("SELECT * FROM book ORDER BY id")) {
        found.push_back(std::move(book));
    }
    EXPECT_TRUE((found == std::vector{full, bare}));
    EXPECT_TRUE(sql.template query_value<Book>("SELECT * FROM book WHERE added = $1", full.added) ==
                full);
    EXPECT_FALSE(sql.template query_row<Book>("SELECT * FROM book WHERE colour = 'green'"));
    EXPECT_EQ(sql.template query_value<int>("SELECT id FROM book WHERE due = '2026-02-28'"), 1);
    EXPECT_THAT([&] { sql.template query_row<Book>("SELECT id FROM book"); },
                ThrowsMessage<UsageError>(HasSubstr("1 columns, but 9")));
}

TYPED_TEST(SqlTypes, NamedParametersComeInAnyOrderAndLeaveTextAlone) {
    const auto sql = this->sql();
    EXPECT_EQ(sql.template query_value<std::string>(
                  "SELECT :b || ':a''s' /* :c */ || :a||:b AS \":d\" -- :e", named("a", "1"),
                  named(":b", std::string("2"))),
              "2:a's12");
    const auto refused = [](const char* words) {
        return ThrowsMessage<UsageError>(HasSubstr(words));
    };
    EXPECT_THAT([&] { sql.execute("SELECT :a, :b", named("a", 1)); }, refused("\":b\""));
    EXPECT_THAT([&] { sql.execute("SELECT :a, $1", named("a", 1)); }, refused("\"$1\""));
    EXPECT_THAT([&] { sql.execute("SELECT :a", named("a", 1), named("b", 2)); },
                refused("\"b\" names no"));
    EXPECT_THAT([&] { sql.execute("SELECT :a", named("a", 1), named("a", 2)); }, refused("twice"));
    if constexpr (std::same_as<TypeParam, Postgres>) {
        EXPECT_EQ(sql.template query_value<std::string>(
                      "SELECT (ARRAY[5, :x::int, 7])[2:n] FROM (SELECT 3 n) t", named("x", 6)),
                  "{6,7}");
    }
}

TYPED_TEST(SqlTypes, TimesAreReadInTheirCommonFormsAndNothingElseIs) {
    const auto sql = this->sql();
    const auto read = [&](const std::string& text) {
        return sql.template query_value<sys_time<milliseconds>>("SELECT " + text);
    };
    const auto noon = sys_days(2024y / 2 / 29) + 12h;
    for (const char* text :
         {"'2024-02-29 12:00'", "'2024-02-29T12:00:00Z'", "'2024-02-29 17:45:00+05:45'",
          "'2024-02-29 04:00:00.0004-08'", "1709208000"}) {
        EXPECT_EQ(read(text), noon) << text;
    }
    EXPECT_GT(read("CURRENT_TIMESTAMP"), noon);
    for (const char* text :
         {"'2023-02-29'", "'2024-02-29 25:00'", "'2024-02-29 BC'", "'soon'", "NULL"}) {
        EXPECT_THROW(read(text), UsageError) << text;
    }
    EXPECT_THROW(sql.template query_value<sys_time<nanoseconds>>("SELECT '9999-01-01'"),
                 UsageError);
    EXPECT_THROW(sql.execute("SELECT $1", sys_days(10000y / 1 / 1)), UsageError);
}

TYPED_TEST(SqlTypes, TheLimitsOfATimeComeBack) {
    using Time = sys_time<nanoseconds>;
    const auto sql = this->sql();
    sql.execute("CREATE TABLE leases(ends timestamptz)");
    for (const auto limit : {Time::min(), Time::max()}) {
        sql.execute("INSERT INTO leases VALUES ($1)", limit);
        EXPECT_EQ(sql.template query_value<Time>("DELETE FROM leases RETURNING ends"), limit);
    }
}

TYPED_TEST(SqlTypes, AConversionThatFailsNamesItsCause) {
    const auto sql = this->sql();
    EXPECT_THAT([&] { sql.template query_value<Price>("SELECT -1"); },
                ThrowsMessage<UsageError>(HasSubstr("column 1 cannot be read: below zero")));
    EXPECT_THROW(sql.template query_value<Shelf>("SELECT 256"), UsageError);
    EXPECT_THROW(sql.template query_value<nlohmann::json>("SELECT '{'"), UsageError);
    EXPECT_THROW(sql.execute("SELECT $1", nlohmann::json("\xFF")), UsageError);
}

}  // namespace
}  // namespace jtx::test::sql_types
