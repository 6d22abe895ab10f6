#include <thread>

#include "together/shop.hpp"

// Detached transactions over the real resources.

namespace jtx::test {
namespace {

using namespace std::chrono_literals;

struct Tasks : Together {};

TEST_F(Tasks, OneTransactionOverAllResourcesMovesBetweenThreads) {
    auto tx = shop.manager.detached();
    std::thread([&] { shop.write_order(tx); }).join();
    auto rows = tx.use(shop.db).query<std::string>("SELECT item FROM orders");
    SQLite::Statement count(tx.use(shop.db).database(), "SELECT count(*) FROM orders");
    std::thread([&] {
        EXPECT_EQ(rows.next(), std::tuple("tea"));
        EXPECT_TRUE(count.executeStep());
        EXPECT_EQ(count.getColumn(0).getInt(), 1);
        count.reset();
    }).join();
    std::thread([&] { tx.commit(); }).join();
    expect_orders(shop, 1);
    EXPECT_EQ(shop.reports, 0);
}

TEST_F(Tasks, AThreadIsToldAtOnceThatItsOwnTaskHoldsTheLockAndMayTryAgain) {
    Shop patient(folder / "shop.db", folder / "invoices", redis.url(), 8, 1h);
    auto first = patient.manager.detached();
    auto second = patient.manager.detached();
    patient.write_order(first);
    EXPECT_THROW(patient.write_order(second), SelfDeadlock);
    EXPECT_THROW(patient.order(), SelfDeadlock);
    EXPECT_EQ(patient.manager.detached({.read_only = true})
                  .use(patient.db)
                  .query_value<int>("SELECT count(*) FROM sqlite_schema WHERE name = 'orders'"),
              0);
    first.commit();
    patient.write_order(second);
    second.commit();
    expect_orders(patient, 2);
}

TEST_F(Tasks, AnotherThreadWaitsForItEvenIfItHasTheIdOfOneThatHasEnded) {
    auto tx = shop.manager.detached();
    std::thread([&] { shop.write_order(tx); }).join();
    std::thread([&] { EXPECT_THROW(shop.order({.timeout = 50ms}), Timeout); }).join();
    tx.commit();
    expect_orders(shop, 1);
}

TEST_F(Tasks, AnOverdueTaskLosesItsLockToTheNextOnItsThread) {
    shop.order();
    auto forgotten = shop.manager.detached({.timeout = 1s});
    shop.write_order(forgotten);
    std::this_thread::sleep_for(1s);
    shop.order();
    EXPECT_THROW(forgotten.commit(), Timeout);
    expect_orders(shop, 2);
}

TEST_F(Tasks, ACrashedBranchBehindATasksLockDoesNotHangTheLoop) {
    die_when(EventKind::prepare, "queue");
    Shop patient(folder / "shop.db", folder / "invoices", redis.url(), 8, 1h);
    auto holder = patient.manager.detached();
    holder.use(patient.db).execute("CREATE TABLE other(a)");
    const auto length = [&] {
        return patient.manager.detached().use(patient.queue).llen("to-ship");
    };
    EXPECT_THROW(length(), SelfDeadlock);
    holder.commit();
    EXPECT_EQ(length(), 0);
}

TEST_F(Tasks, ATaskBelongsToItsNewThreadFromItsFirstUseThere) {
    auto tx = shop.manager.detached();
    shop.write_order(tx);
    EXPECT_THAT([&] { shop.order(); },
                testing::ThrowsMessage<SelfDeadlock>(testing::HasSubstr("last used")));
    std::thread([&] { tx.use(shop.db); }).join();
    EXPECT_THROW(shop.order({.timeout = 50ms}), Timeout);
    tx.commit();
    expect_orders(shop, 1);
}

}  // namespace
}  // namespace jtx::test
