#include <algorithm>
#include <array>
#include <iostream>
#include <random>
#include <sstream>
#include <thread>
#include <utility>

#include "shop.hpp"

namespace jtx::test {
namespace {

const Role ordering("order", [](const fs::path& folder) {
    for (Shop shop(folder); !testing::Test::HasFailure();) {
        std::cout << std::to_string(shop.order()) + " " << std::flush;
    }
});

const Role migrating("migrate", [](const fs::path& folder) {
    JtxTransactionManager manager;
    const auto db =
        manager.add<Sqlite>("db", {.path = folder / "new/shop.db", .lock_timeout = 500ms});
    const auto slow_step = [&](Transaction& tx) {
        tx.use(db).execute("INSERT INTO runs VALUES (1)");
        std::this_thread::sleep_for(1500ms);
    };
    migrate(manager, db, {"CREATE TABLE runs(one)", slow_step});
    manager.run({.read_only = true}, [&](Transaction& tx) {
        EXPECT_EQ(tx.use(db).query_value<int>("SELECT count(*) FROM runs"), 1);
    });
});

int last_number_in(const fs::path& log) {
    int last = 0;
    std::istringstream numbers(read_file(log).value_or(""));
    for (int number = 0; numbers >> number;) {
        last = number;
    }
    return last;
}

TEST(Processes, ACrashBetweenTheCommitsIsRepaired) {
    const TempDir folder;
    ASSERT_EQ(crashing_shop.start(folder.path())->wait(), ChildProcess::killed);
    EXPECT_EQ(read_file(folder / "docs/tally"), "|||||||");
    EXPECT_EQ(recovering_shop.start(folder.path())->wait(), 0);
}

TEST(Processes, AMigrationKeepsOthersWaitingBeyondTheirLockTimeout) {
    const TempDir folder;
    for (const auto& process : {migrating.start(folder.path()), migrating.start(folder.path()),
                                migrating.start(folder.path())}) {
        EXPECT_EQ(process->wait(), 0);
    }
}

// Two processes place orders. In turn one is killed, while the other goes on.
void kill_at_random(int kills) {
    const TempDir folder;
    Shop shop(folder.path());
    // A kill comes at any moment of the time that a few orders take.
    shop.order();
    const auto start = std::chrono::steady_clock::now();
    shop.order();
    const auto pace = std::chrono::steady_clock::now() - start;
    std::mt19937 random(std::random_device{}());
    const auto log_of = [&](std::size_t round) {
        return folder / (std::to_string(round) + ".log");
    };
    std::array<std::unique_ptr<ChildProcess>, 2> workers{ordering.start(folder.path(), log_of(0))};

    for (std::size_t round = 0; std::cmp_less(round, kills) && !testing::Test::HasFailure();
         ++round) {
        workers.at((round + 1) % 2) = ordering.start(folder.path(), log_of(round + 1));
        ChildProcess& victim = *workers.at(round % 2);
        ASSERT_TRUE(
            eventually([&] { return last_number_in(log_of(round)) > 0 || !victim.running(); }));
        std::this_thread::sleep_for(pace * std::uniform_real_distribution(0.0, 3.0)(random));
        ASSERT_EQ(victim.kill(), ChildProcess::killed) << read_file(log_of(round)).value_or("");
        // Otherwise the survivor is the first to meet what is left.
        if (round % 3 == 0) {
            shop.manager.recover();
        }
        EXPECT_GE(shop.audit(), last_number_in(log_of(round)));
    }
    workers = {};
    EXPECT_TRUE(eventually([&] {
        return shop.manager.recover().in_doubt.empty() && fs::is_empty(folder / "docs/.jtx/stage");
    }));
    const int orders = shop.audit();
    EXPECT_GE(orders, kills);
    EXPECT_EQ(std::ssize(read_file(folder / "docs/tally").value()), orders);
    EXPECT_FALSE(fs::exists(folder / "docs/.jtx/kept"));
    std::cout << kills << " kills among " << orders << " orders\n";
}

TEST(Processes, RandomKillsLeaveNoHalfOrderAndLoseNone) {
    // Wine keeps the closed descriptors of a file until nobody has a lock on it. It would run out
    // of them if a long run stayed in one folder.
    constexpr int kills_in_one_folder = 250;
    for (int left = std::stoi(detail::environment_variable("JTX_KILLS").value_or("30"));
         left > 0 && !HasFailure(); left -= kills_in_one_folder) {
        kill_at_random(std::min(left, kills_in_one_folder));
    }
}

}  // namespace
}  // namespace jtx::test
