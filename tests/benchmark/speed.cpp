// The commits that commits.cpp leaves out, each against tuned code by hand.

#include <jtx/postgres.hpp>

#include "shop.hpp"
#include "support/postgres_server.hpp"

namespace jtx::bench {
namespace {

using benchmark::State;

void row_without_sync(State& state) {
    const test::TempDir dir;
    JtxTransactionManager manager;
    const auto db = manager.add<Sqlite>(
        "db", {.path = create_orders(dir / "jtx.db"), .synchronous = Sqlite::Synchronous::normal});
    SqliteByHand by_hand(create_orders(dir / "hand.db"), "NORMAL");
    const int done = compare(
        state, "Row, with `synchronous` at `normal`", 1000, [&] { insert(manager, db); },
        [&] { by_hand.insert("lamp"); });
    verify(count_orders(dir / "jtx.db") == done, "a row for each call");
}

void replace_files(State& state, const std::string& name, int files) {
    const test::TempDir dir;
    JtxTransactionManager manager;
    const auto docs = manager.add<Files>("docs", {.root = dir / "jtx"});
    const FolderByHand by_hand(dir / "hand");
    const auto write_each = [&](const auto& folder) {
        for (int file = 0; file < files; ++file) {
            folder.write(std::to_string(file) + ".json", invoice);
        }
    };
    compare(
        state, name, 200 / files,
        [&] { manager.run([&](Transaction& tx) { write_each(tx.use(docs)); }); },
        [&] { write_each(by_hand); });
    verify(test::read_file(dir / "jtx/0.json") == invoice, "the file");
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
        state, "Row in PostgreSQL", 200,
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
    add("speed/sqlite_normal", 40, row_without_sync) &&
    add("speed/replaced_file", 20,
        [](State& state) { replace_files(state, "File, replaced", 1); }) &&
    add("speed/100_files", 20,
        [](State& state) { replace_files(state, "100 files, replaced", 100); }) &&
    add("speed/postgres", 30, postgres_insert);

}  // namespace
}  // namespace jtx::bench
