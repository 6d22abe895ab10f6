// One transaction, with jtx and by hand. A round is long enough to hold the work that either side
// does only now and then: a WAL checkpoint, or a batch of forgotten decisions.

#include <jtx/postgres.hpp>

#include "shop.hpp"
#include "support/postgres_server.hpp"

namespace jtx::bench {
namespace {

using benchmark::State;

void sqlite_insert(State& state, bool normal) {
    const test::TempDir dir;
    JtxTransactionManager manager;
    const auto db = manager.add<Sqlite>(
        "db", {.path = create_orders(dir / "jtx.db"),
               .synchronous = normal ? Sqlite::Synchronous::normal : Sqlite::Synchronous::full});
    SqliteByHand by_hand(create_orders(dir / "hand.db"), normal ? "NORMAL" : "FULL");
    const int done = compare(
        state, normal ? "One SQLite insert, synchronous NORMAL" : "One SQLite insert", 1.05, 1000,
        [&] { insert(manager, db); }, [&] { by_hand.insert("lamp"); });
    verify(count_orders(dir / "jtx.db") == done, "a row for each call");
}

void redis_writes(State& state) {
    const DefaultRedis server;
    JtxTransactionManager manager;
    const auto queue = manager.add<Redis>("queue", {.url = server.url()});
    RedisByHand by_hand(server.socket());
    const int done = compare(
        state, "Two Redis writes", 1.25, 500,
        [&] {
            manager.run([&](Transaction& tx) {
                const auto redis = tx.use(queue);
                redis.set("jtx-last", "lamp");
                redis.rpush("jtx-jobs", "lamp");
            });
        },
        [&] { by_hand.multi({{"SET", "hand-last", "lamp"}, {"RPUSH", "hand-jobs", "lamp"}}); });
    verify(server.integer({"LLEN", "jtx-jobs"}) == done, "a job for each call");
}

// Writes `files` files in a transaction; the same ones each time, or new ones.
void write_files(State& state, const std::string& name, double target, int files, bool replace) {
    const test::TempDir dir;
    JtxTransactionManager manager;
    const auto docs = manager.add<Files>("docs", {.root = dir / "jtx"});
    const FolderByHand by_hand(dir / "hand");
    const auto write_each = [&](int& count, const auto& folder) {
        for (int file = 0; file < files; ++file) {
            folder.write(std::to_string(replace ? file : count++) + ".json", invoice);
        }
    };
    int ours = 0;
    int theirs = 0;
    compare(
        state, name, target, 200 / files,
        [&] { manager.run([&](Transaction& tx) { write_each(ours, tx.use(docs)); }); },
        [&] { write_each(theirs, by_hand); });
    verify(test::read_file(dir / "jtx/0.json") == invoice, "the file");
}

void order(State& state, bool with_file) {
    const test::TempDir dir;
    const DefaultRedis server;
    JtxTransactionManager manager;
    const auto db = manager.add<Sqlite>("db", {.path = create_orders(dir / "jtx.db")});
    const auto docs = manager.add<Files>("docs", {.root = dir / "jtx"});
    const auto queue = manager.add<Redis>("queue", {.url = server.url()});
    SqliteByHand database(create_orders(dir / "hand.db"));
    const FolderByHand folder(dir / "hand");
    RedisByHand redis(server.socket());

    const auto with_jtx = [&](Transaction& tx) {
        const auto sql = tx.use(db);
        sql.execute(insert_order, "lamp");
        const auto id = std::to_string(sql.last_insert_id());
        if (with_file) {
            tx.use(docs).write(id + ".json", invoice);
        }
        tx.use(queue).set("jtx-last", id);
        tx.use(queue).rpush("jtx-jobs", id);
    };
    const auto by_hand = [&] {
        const auto id = std::to_string(database.insert("lamp"));
        if (with_file) {
            folder.write(id + ".json", invoice);
        }
        redis.multi({{"SET", "hand-last", id}, {"RPUSH", "hand-jobs", id}});
    };
    const int done = compare(
        state, with_file ? "SQLite + a file + Redis" : "SQLite + Redis", with_file ? 1.3 : 1.5,
        with_file ? 256 : 512, [&] { manager.run(with_jtx); }, by_hand);
    verify(server.integer({"LLEN", "jtx-jobs"}) == done, "a job for each call");
}

void postgres_insert(State& state) {
    const test::PostgresServer server({.fsync = true});
    server.query(
        "CREATE TABLE with_jtx(id bigserial PRIMARY KEY, item text NOT NULL);"
        "CREATE TABLE by_hand(id bigserial PRIMARY KEY, item text NOT NULL)");
    JtxTransactionManager manager;
    const auto pg = manager.add<Postgres>("pg", {.url = server.url()});
    PostgresByHand by_hand(server.url());
    const int done = compare(
        state, "One PostgreSQL insert", 1.1, 200,
        [&] {
            manager.run([&](Transaction& tx) {
                tx.use(pg).execute("INSERT INTO with_jtx(item) VALUES ($1)", "lamp");
            });
        },
        [&] { by_hand.insert("lamp"); });
    verify(server.query("SELECT count(*) FROM with_jtx") == std::to_string(done),
           "a row for each call");
}

[[maybe_unused]] const bool speed_added =
    add("speed/sqlite", 16, [](State& state) { sqlite_insert(state, false); }) &&
    add("speed/sqlite_normal", 80, [](State& state) { sqlite_insert(state, true); }) &&
    add("speed/redis", 60, redis_writes) &&
    add("speed/new_file", 20,
        [](State& state) { write_files(state, "One 1 KiB file, new", 1.15, 1, false); }) &&
    add("speed/replaced_file", 20,
        [](State& state) { write_files(state, "One 1 KiB file, replaced", 1.15, 1, true); }) &&
    add("speed/100_files", 20,
        [](State& state) { write_files(state, "100 files, replaced", 0.6, 100, true); }) &&
    add("speed/sqlite_redis", 20, [](State& state) { order(state, false); }) &&
    add("speed/sqlite_file_redis", 16, [](State& state) { order(state, true); }) &&
    add("speed/postgres", 30, postgres_insert);

}  // namespace
}  // namespace jtx::bench
