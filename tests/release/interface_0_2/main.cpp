// Uses all that 0.2.0 has added, Redis aside. Usage: interface_0_2 FOLDER REDIS_URL POSTGRES_URL

#include <fstream>
#include <thread>

#include <jtx/config.hpp>
#include <jtx/files.hpp>
#include <jtx/jtx.hpp>
#include <jtx/pool.hpp>
#include <jtx/postgres.hpp>
#include <jtx/sqlite.hpp>

#include "../interface_0_1/check.hpp"

void use_redis(const std::string& url);

struct Price {
    int cents;
};

template <>
struct jtx::SqlType<Price> {
    using Stored = int;
    static Stored to_sql(const Price& price) { return price.cents; }
    static Price from_sql(Stored cents) { return {cents}; }
};

namespace second_release {

using namespace std::chrono_literals;
using namespace jtx;

enum class Cover { soft, hard };

struct Book {
    Cover cover;
    std::optional<Price> price;
    std::chrono::sys_seconds added;
    std::filesystem::path file;
    nlohmann::json tags;
};

template <class Access>
void use_sql(const Access& sql) {
    const std::chrono::sys_seconds added = std::chrono::sys_days(2026y / 1 / 31) + 1s;
    const Price price{5};
    const Named<Price> priced = named("price", price);
    sql.execute(
        "CREATE TABLE book(cover integer, price integer, added timestamptz, file text, tags json)");
    sql.execute("INSERT INTO book VALUES (:cover, :price, :added, :file, :tags)", priced,
                named("cover", Cover::hard), named("added", added),
                named("file", std::filesystem::path("a/b")), named("tags", nlohmann::json{1, 2}));
    for (const Book& book : sql.template query<Book>("SELECT * FROM book")) {
        check(book.cover == Cover::hard && book.price.value().cents == 5 && book.added == added);
    }
    check(sql.template query_row<Book>("SELECT * FROM book").value().file == "a/b");
    check(sql.template query_value<Book>("SELECT * FROM book").tags == nlohmann::json{1, 2});
}

void use_files(const Files::Access& files) {
    files.write("tree/blob", Blob{std::byte{'a'}});
    files.write("tree/octets", std::vector<unsigned char>{'b'});
    check(files.read("tree/blob") == "a" && files.read("tree/octets") == "b");
    check(files.list_recursive().size() == 3 && files.list_recursive("tree").front() == "blob");
    const std::optional<std::chrono::system_clock::time_point> written =
        files.last_write_time("tree/blob");
    check(written && !files.last_write_time("missing"));
}

/// A resource of one's own, with the functions that the contract has gained.
class Polite final : public Resource {
public:
    struct Options {};
    struct Access {
        explicit Access(const BranchRef<Branch>& /*branch*/) {}
    };
    explicit Polite(Options /*options*/) {}

    int branches = 0;

private:
    struct Share final : Branch {
        void commit() override {}
        void rollback() override {}
        bool is_awaited() noexcept override { return false; }
        void note_waiting_elsewhere() noexcept override {}
    };

    std::unique_ptr<Branch> begin(Context& context) override {
        check(!context.atomicity_required() && context.may_need_identity() &&
              !context.holds_up_others());
        check(Gate(1, "a place").waiting() == 0);
        ++branches;
        return std::make_unique<Share>();
    }
    Listing list_prepared(Deadline /*deadline*/) override {
        return {.copied = {}, .half_applied = {}};
    }
    std::vector<Identity> former_identities(Deadline /*deadline*/) override { return {}; }
    Identity renew_identity(Deadline /*deadline*/) override { return Identity::random(); }
};

void use_all(const std::filesystem::path& folder, const std::string& postgres_url) {
    JtxTransactionManager manager;
    const auto db =
        manager.add<Sqlite>("db", {.path = folder / "new/shop.db", .group_commit = true});
    const auto docs = manager.add<Files>("docs", {.root = folder / "docs"});
    const auto pg = manager.add<Postgres>("pg", {.url = postgres_url});
    const auto polite = manager.add<Polite>("polite");

    const std::vector<Migration> steps{"CREATE TABLE t(n)", std::string("BEGIN; END"),
                                       [&](Transaction& tx) {
                                           use_sql(tx.use(db));
                                           use_files(tx.use(docs));
                                       }};
    check(migrate(manager, db, steps) == 3);
    manager.run([&](Transaction& tx) { use_sql(tx.use(pg)); });

    auto task = manager.detached({.timeout = 1min});
    auto other = manager.detached();
    check(!manager.current());
    other.use(polite);
    std::thread([&] { task.use(db).execute("INSERT INTO t VALUES (1)"); }).join();
    manager.attach(task).commit();
    check(task.commit().status == Status::committed && manager.resource(polite).branches == 1);
    other.rollback();

    check(manager.recover().in_doubt.empty() && !BranchReport().waits_for);
    const Identity renewed = manager.renew_identity("docs");
    check(manager.renew_identity("docs") != renewed);

    std::ofstream(folder / "jtx.json") << R"({"resources": {
        "db": {"type": "sqlite", "path": "new/shop.db", "group_commit": true}}})";
    JtxTransactionManager configured;
    configure(configured, folder / "jtx.json");
    check(migrate(configured, configured.find<Sqlite>("db"), steps) == 3);
}

}  // namespace second_release

// NOLINTNEXTLINE(bugprone-exception-escape): an exception fails the test, as it should.
int main(int argc, char** argv) {
    check(argc == 4);
    second_release::use_all(argv[1], argv[3]);
    use_redis(argv[2]);
}
