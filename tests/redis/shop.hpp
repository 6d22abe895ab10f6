#pragma once

// Redis as a prepared branch, beside a SQLite database that keeps the decision.

#include <filesystem>
#include <sstream>
#include <utility>

#include <jtx/sqlite.hpp>

#include "redis_test.hpp"

namespace jtx::test {

namespace fs = std::filesystem;

/// The moments between the steps of a commit.
enum class After { claim, prepare, decision };

/// A program with a database and a Redis server.
class Shop : public Program {
public:
    Shop(const fs::path& path, Redis::Options options)
        : Program(std::move(options)), db(manager.add<Sqlite>("db", {.path = path})) {
        auto with_observer = manager.options();
        with_observer.observer = [this](const Event& event) {
            const bool now = moment_ == After::claim ? event.kind == EventKind::claim
                             : moment_ == After::prepare
                                 ? event.kind == EventKind::prepare
                                 : event.kind == EventKind::commit && event.resource == "db";
            if (now && action_) {
                std::exchange(action_, {})();
            }
        };
        manager.set_options(std::move(with_observer));
        manager.run([&](Transaction& tx) {
            tx.use(db).execute("CREATE TABLE IF NOT EXISTS orders(id INTEGER PRIMARY KEY)");
        });
    }

    /// Runs `action` in the middle of the next commit.
    void once(After moment, std::function<void()> action) {
        moment_ = moment;
        action_ = std::move(action);
    }
    Outcome order(const Block& block = enqueue, Mode mode = {}) {
        auto tx = manager.request(std::move(mode));
        tx.use(db).execute("INSERT INTO orders DEFAULT VALUES");
        block(tx.use(queue));
        return tx.commit();
    }
    int orders() {
        return manager.run({.read_only = true}, [&](Transaction& tx) {
            return tx.use(db).database().execAndGet("SELECT count(*) FROM orders").getInt();
        });
    }

    int decisions() {
        return manager.run({.read_only = true}, [&](Transaction& tx) {
            return tx.use(db).query_value<int>("SELECT count(*) FROM jtx_decisions");
        });
    }

    static void enqueue(const Redis::Access& redis) {
        redis.rpush("jobs", "job");
        redis.incr("count");
    }

    Handle<Sqlite> db;

private:
    After moment_ = After::prepare;
    std::function<void()> action_;
};

class Prepared : public RedisTest {
protected:
    Shop open() { return open(server.url()); }
    Shop open(const std::string& url) { return {folder / "shop.db", {.url = url}}; }

    /// Leaves a prepared branch, whose owner is dead.
    void die(After moment, const Block& block = Shop::enqueue) {
        ChildProcess child([&] {
            auto shop = open();
            shop.once(moment, crash);
            shop.order(block);
        });
        ASSERT_EQ(child.wait(), ChildProcess::killed);
        ASSERT_EQ(server.prepared_branches(), 1);
    }

    /// Leaves a committed branch that no other program can settle, since its database is another.
    /// Opening `folder / name` finishes it.
    void strand(const std::string& name, const Block& block) {
        ChildProcess child([&] {
            Shop shop(folder / name, {.url = server.url()});
            shop.once(After::decision, crash);
            shop.order(block);
        });
        ASSERT_EQ(child.wait(), ChildProcess::killed);
    }
    void release(const std::string& name) {
        Shop(folder / name, {.url = server.url()}).manager.recover();
    }

    void expect_settled(int jobs) {
        EXPECT_EQ(server.integer({"LLEN", "jobs"}), jobs);
        EXPECT_EQ(server.get("count").value_or("0"), std::to_string(jobs));
        EXPECT_THAT(server.texts({"HKEYS", "jtx:state"}),
                    testing::UnorderedElementsAre("format", "identity", "home"));
    }

    TempDir folder;
};

/// Runs a file of commands, one a line, whose words have %xx for awkward bytes.
inline void load(const RedisServer& server, const fs::path& path) {
    std::istringstream lines(read_file(path).value());
    for (std::string line; std::getline(lines, line);) {
        std::vector<std::string> command;
        std::istringstream words(line);
        for (std::string word; words >> word; command.push_back(word)) {
            for (auto at = word.find('%'); at != std::string::npos; at = word.find('%', at + 1)) {
                word.replace(at, 3, 1,
                             static_cast<char>(std::stoi(word.substr(at + 1, 2), {}, 16)));
            }
        }
        server.command(command);
    }
}

}  // namespace jtx::test
