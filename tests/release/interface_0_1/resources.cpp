// Usage: interface_0_1 FOLDER REDIS_URL POSTGRES_URL

#include <fstream>

#include <jtx/config.hpp>
#include <jtx/files.hpp>
#include <jtx/jtx.hpp>
#include <jtx/postgres.hpp>
#include <jtx/redis.hpp>
#include <jtx/sqlite.hpp>

#include "check.hpp"

using namespace std::chrono_literals;
using namespace jtx;

namespace {

using Texts = std::vector<std::string>;

template <class Access>
void use_sql(const Access& sql) {
    sql.execute_script("CREATE TABLE t(n integer, x real, s text, b bytea); SELECT 1");
    const Blob bytes{std::byte{0}};
    check(sql.execute("INSERT INTO t VALUES ($1, $2, $3, $4)", 1, 0.5, nullptr, bytes) == 1);
    check(sql.template query_value<Blob>("SELECT b FROM t") == bytes);
    check(!sql.template query_row<int, double>("SELECT n, x FROM t WHERE s = $1", "none"));
    auto rows = sql.template query<int, std::optional<std::string>>("SELECT n, s FROM t");
    for (const auto& [number, text] : rows) {
        check(number == 1 && !text);
    }
    check(!rows.next());
}

void use_files(const Files::Access& files) {
    files.write("a", "1");
    files.append("a", "2");
    files.write("b", [](std::ostream& out) { out << 3; });
    files.write_json("c.json", {{"n", 4}});
    files.create_directories("tree/inner");
    files.copy("a", "tree/a");
    files.copy_in("jtx.json", "tree/jtx.json");
    files.rename("tree", "moved");
    check(files.read("moved/a") == "12" && files.read_json("c.json")->at("n") == 4 &&
          files.read("b", [](std::istream& in) { check(in.get() == '3'); }));
    check(files.exists("a") && files.is_directory("moved") && files.size("a") == 2 &&
          files.list().size() == 4 && files.list("moved").size() == 3);
    check(files.remove("b") && files.remove_all("moved") == 4);
}

void use_redis(const Redis::Access& redis) {
    redis.set("s", "a");
    redis.set("brief", 1, 1h);
    redis.append("s", std::string_view("b"));
    redis.expire("s", 1h);
    redis.persist("s");
    redis.del({"brief", "other"});
    check(redis.get("s") == "ab" && redis.exists("s") && redis.type("s") == "string" &&
          !redis.ttl("s"));
    redis.incr("n");
    redis.incrby("n", 5);
    redis.decr("n");
    redis.decrby("n", 2);
    redis.hset("h", "f", 1);
    redis.hincrby("h", "f", 1);
    redis.hdel("h", "g");
    check(redis.get("n") == "3" && redis.hget("h", "f") == "2" && redis.hexists("h", "f") &&
          redis.hgetall("h").size() == 1 && redis.hlen("h") == 1);
    redis.rpush("l", Texts{"b", "c", "d", "e"});
    redis.lpush("l", "a");
    check(redis.lpop("l") == "a" && redis.rpop("l") == "e");
    redis.ltrim("l", 0, 1);
    redis.lrem("l", 0, "c");
    check(redis.lrange("l", 0, -1) == Texts{"b"} && redis.lindex("l", 0) == "b" &&
          redis.llen("l") == 1);
    redis.sadd("set", {1, 2});
    redis.srem("set", 2);
    check(redis.sismember("set", 1) && redis.smembers("set").size() == 1 &&
          redis.scard("set") == 1);
    redis.zadd("z", 1, "m");
    redis.zincrby("z", 0.5, "m");
    redis.zrem("z", "other");
    check(redis.zscore("z", "m") == 1.5 &&
          redis.zrange("z", 0, -1) == redis.zrangebyscore("z", 1, 2) &&
          redis.zrange_withscores("z", 0, -1).at(0).second == 1.5 && redis.zcard("z") == 1);
    redis.xadd("x", {{"field", "value"}});
    redis.publish("channel", "message");
    const RedisReply reply = redis.command("STRLEN", "missing");
    check(redis.xlen("x") == 1 && reply.kind == RedisReply::Kind::integer && reply.integer == 0 &&
          reply.text.empty() && reply.elements.empty() &&
          redis.command({"PFADD", "p", "a"}).kind == RedisReply::Kind::queued);
}

}  // namespace

int main(int argc, char** argv) {
    check(argc == 4);
    std::filesystem::current_path(argv[1]);
    use_the_core();

    std::ofstream("jtx.json") << R"({"resources": {"more": {"type": "files", "root": "more"}}})";
    JtxTransactionManager manager;
    configure(manager, "jtx.json");
    const auto db = manager.add<Sqlite>("db", {.path = "shop.db",
                                               .pool_size = 2,
                                               .lock_timeout = 30s,
                                               .journal_mode = Sqlite::JournalMode::wal,
                                               .synchronous = Sqlite::Synchronous::normal,
                                               .foreign_keys = true,
                                               .create = true,
                                               .statement_cache_size = 8,
                                               .on_connect = [](SQLite::Database& database) {
                                                   database.exec("PRAGMA cache_size = 99");
                                               }});
    const auto docs =
        manager.add<Files>("docs", {.root = "docs", .lock_timeout = 30s, .allow_links_out = false});
    const auto queue = manager.add<Redis>("queue", {.url = argv[2],
                                                    .pool_size = 2,
                                                    .lock_timeout = 30s,
                                                    .connect_timeout = 30s,
                                                    .command_timeout = 30s,
                                                    .key_prefix = "own:",
                                                    .max_writes = 100,
                                                    .max_bytes = 10'000});
    const auto pg = manager.add<Postgres>("pg", {.url = argv[3],
                                                 .pool_size = 2,
                                                 .lock_timeout = 30s,
                                                 .connect_timeout = 30s,
                                                 .command_timeout = 30s,
                                                 .claim_timeout = 30s,
                                                 .schema = "public"});
    auto tx = manager.request();
    use_sql(tx.use(db));
    check(tx.use(db).last_insert_id() == 1 && tx.use(db).database().tableExists("t"));
    use_sql(tx.use(pg));
    use_files(tx.use(docs));
    use_redis(tx.use(queue));
    tx.use(manager.find<Files>("more")).write("a", "1");
    check(tx.commit().resources.size() == 5 && std::filesystem::exists("docs/c.json"));
}
