#include <cerrno>

#include <jtx/postgres.hpp>
#include <jtx/redis.hpp>

#include "support.hpp"

// These need empty servers of their own, which JTX_REDIS_URL and JTX_POSTGRES_URL name.
// JTX_SILENT_URL names a Redis that is frozen, and JTX_CLOSED_URL a port on which nothing listens.

namespace jtx::test {
namespace {

std::string required(const std::string& variable) {
    const auto value = detail::environment_variable(variable);
    if (!value) {
        throw std::runtime_error(variable + " is not set");
    }
    return *value;
}

struct Backend {
    explicit Backend(const fs::path& folder, Observer observer = {})
        : manager({.observer = std::move(observer)}),
          db(manager.add<Postgres>("db", {.url = required("JTX_POSTGRES_URL")})),
          docs(manager.add<Files>("docs", {.root = folder})),
          queue(manager.add<Redis>("queue", {.url = required("JTX_REDIS_URL")})) {}

    void order(const std::string& item) {
        manager.run([&](Transaction& tx) {
            tx.use(db).execute("CREATE TABLE IF NOT EXISTS orders(item text)");
            tx.use(db).execute("INSERT INTO orders VALUES ($1)", item);
            tx.use(docs).write(item, item);
            tx.use(queue).incr(fs::path(item));
        });
    }

    /// How many of the three resources have the item.
    int count(const std::string& item) {
        return manager.run([&](Transaction& tx) {
            return tx.use(db).query_value<int>("SELECT count(*) FROM orders WHERE item = $1",
                                               item) +
                   (tx.use(docs).exists(item) ? 1 : 0) +
                   std::stoi(tx.use(queue).get(item).value_or("0"));
        });
    }

    JtxTransactionManager manager;
    Handle<Postgres> db;
    Handle<Files> docs;
    Handle<Redis> queue;
};

void order_and_die(const fs::path& folder, const std::string& item, EventKind kind,
                   std::string_view resource) {
    Backend(folder, [&](const Event& event) {
        if (event.kind == kind && event.resource == resource) {
            crash();
        }
    }).order(item);
}

const Role dying_early("early", [](const fs::path& folder) {
    order_and_die(folder, "early", EventKind::prepare, "queue");
});
const Role dying_late("late", [](const fs::path& folder) {
    order_and_die(folder, "late", EventKind::commit, "db");
});

class Servers : public testing::Test {
protected:
    TempDir folder;
    Backend backend{folder.path()};
};

TEST_F(Servers, ACommitReachesAllOrNoneThroughACrash) {
    backend.order("tea");
    ASSERT_EQ(dying_early.start(folder.path())->wait(), ChildProcess::killed);
    ASSERT_EQ(dying_late.start(folder.path())->wait(), ChildProcess::killed);
    EXPECT_THAT(backend.manager.recover().in_doubt, testing::IsEmpty());
    EXPECT_EQ(backend.count("tea"), 3);
    EXPECT_EQ(backend.count("early"), 0);
    EXPECT_EQ(backend.count("late"), 3);
}

TEST_F(Servers, ValuesLargerThanASocketsBufferComeBack) {
    const std::string large(std::size_t{8} << 20U, 'x');
    backend.manager.run([&](Transaction& tx) { tx.use(backend.queue).set("large", large); });
    backend.manager.run([&](Transaction& tx) {
        EXPECT_TRUE(tx.use(backend.queue).get("large") == large);
        EXPECT_TRUE(tx.use(backend.db).query_value<std::string>("SELECT $1::text", large) == large);
    });
}

TEST_F(Servers, ADeadlineCancelsAStatement) {
    const auto sleep = [&](Transaction& tx) { tx.use(backend.db).execute("SELECT pg_sleep(600)"); };
    EXPECT_THROW(backend.manager.run({.timeout = 500ms}, sleep), Timeout);
    backend.order("after the deadline");
}

TEST_F(Servers, ASilentRedisIsWaitedForUntilTheDeadline) {
    const auto silent = backend.manager.add<Redis>("silent", {.url = required("JTX_SILENT_URL")});
    const auto read = [&](Transaction& tx) { tx.use(silent).get("key"); };
    EXPECT_THROW(backend.manager.run({.timeout = 300ms}, read), Timeout);
}

TEST_F(Servers, ARedisThatIsNotThereIsAClearError) {
    const auto use = [&](const std::string& url) {
        JtxTransactionManager manager({.on_error = [](const Error&) {}});
        const auto absent = manager.add<Redis>("absent", {.url = url});
        manager.run([&](Transaction& tx) { tx.use(absent).get("key"); });
    };
    EXPECT_THAT([&] { use(required("JTX_CLOSED_URL")); }, fails_with(ECONNREFUSED));
    EXPECT_THAT(
        [&] { use("unix://" + (on_windows ? "/redis.sock" : to_utf8(folder / "redis.sock"))); },
        testing::ThrowsMessage<Error>(
            testing::HasSubstr(on_windows ? "on Windows" : "cannot connect")));
}

}  // namespace
}  // namespace jtx::test
