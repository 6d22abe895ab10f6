#include <array>
#include <atomic>
#include <coroutine>
#include <future>
#include <thread>

#include <gmock/gmock.h>

#include <jtx/pool.hpp>

#include "support/child_process.hpp"
#include "support/fake_resource.hpp"
#include "support/latch.hpp"

namespace jtx::test {
namespace {

using namespace std::chrono_literals;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::SizeIs;

struct Threads : testing::Test, FakeWorld {};

TEST_F(Threads, ASuspendedTransactionMovesWithItsRequestsAndValues) {
    static const Key<int> key;
    auto outer = manager.request();
    auto joined = manager.request();
    const auto access = joined.use(db);
    outer.put(key, 7);
    auto token = manager.suspend();
    EXPECT_TRUE(token);
    EXPECT_FALSE(manager.current());
    EXPECT_THROW(access.set("a"), UsageError);
    EXPECT_THROW(joined.commit(), UsageError);
    manager.run([&](Transaction& other) {
        EXPECT_TRUE(other.is_new());
        EXPECT_THROW(manager.resume(token), UsageError);
    });
    std::thread([&] {
        manager.resume(token);
        EXPECT_EQ(*manager.current()->get(key), 7);
        access.set("a");
        joined.commit();
        outer.commit();
    }).join();
    EXPECT_TRUE(db_store.data.contains("a"));
    EXPECT_THROW(manager.resume(token), UsageError);
    manager.resume(manager.suspend());
}

TEST_F(Threads, ADroppedTokenRollsBack) {
    auto tx = manager.request();
    tx.use(db).set("a");
    bool told = false;
    tx.after_rollback([&] { told = true; });
    (void)manager.suspend();
    EXPECT_TRUE(told);
    EXPECT_EQ(tx.status(), Status::rolled_back);
    EXPECT_THROW(tx.commit(), RolledBack);
    EXPECT_THAT(reports, IsEmpty());
}

TEST_F(Threads, AThreadThatEndsRollsBackWhatItLeftOpen) {
    UserTransaction flat(manager);
    std::thread([&] {
        flat.begin();
        manager.current()->use(db).set("a");
    }).join();
    EXPECT_THAT(calls(), ElementsAre("db.rollback"));
    EXPECT_THAT(reports, ElementsAre(HasSubstr("its thread ended")));
}

struct Task {
    struct promise_type {  // NOLINT(readability-identifier-naming): the language names it
        Task get_return_object() {
            return {std::coroutine_handle<promise_type>::from_promise(*this)};
        }
        std::suspend_never initial_suspend() { return {}; }
        std::suspend_never final_suspend() noexcept { return {}; }
        void return_void() {}
        void unhandled_exception() { ADD_FAILURE() << "the coroutine threw"; }
    };
    std::coroutine_handle<> handle;
};

Task write_in_two_steps(FakeWorld& world) {
    auto tx = world.manager.request();
    tx.use(world.db).set("before");
    auto token = world.manager.suspend();
    co_await std::suspend_always{};
    world.manager.resume(token);
    tx.use(world.db).set("after");
    tx.commit();
}

TEST_F(Threads, ACoroutineKeepsItsTransactionAcrossThreads) {
    const auto cancelled = write_in_two_steps(*this);
    const auto task = write_in_two_steps(*this);
    EXPECT_FALSE(manager.current());
    cancelled.handle.destroy();
    std::thread([&] { task.handle.resume(); }).join();
    EXPECT_THAT(calls(), ElementsAre("db.rollback", "db.commit"));
    EXPECT_THAT(db_store.data, SizeIs(2));
    EXPECT_THAT(reports, IsEmpty());
}

TEST_F(Threads, SeveralWorkInOneTransactionAndHoldUpItsCommit) {
    auto tx = manager.request();
    Latch attached(4);
    Latch refused(1);
    std::vector<std::jthread> workers;
    workers.reserve(4);
    for (int worker = 0; worker < 4; ++worker) {
        workers.emplace_back([&, worker] {
            auto guest = manager.attach(tx);
            attached.count_down();
            for (int item = 0; item < 100; ++item) {
                guest.use(db).set(std::to_string(worker * 100 + item));
            }
            refused.wait();
            guest.commit();
        });
    }
    attached.wait();
    EXPECT_THROW(tx.commit(), UsageError);
    EXPECT_THROW((void)manager.request({.propagation = Propagation::nested}), PropagationError);
    refused.count_down();
    workers.clear();
    tx.commit();
    EXPECT_THAT(db_store.data, SizeIs(400));
    EXPECT_THROW((void)manager.attach(tx), UsageError);
}

TEST_F(Threads, AGuestCommitsNothingOnceItsHostHasRolledBack) {
    auto tx = manager.request();
    Latch attached(1);
    Latch rolled_back(1);
    const std::jthread worker([&, view = *manager.current()] {
        const auto write = [&](Transaction& part) { part.use(db).set("a"); };
        auto guest = manager.attach(view);
        auto joined = manager.request();
        attached.count_down();
        rolled_back.wait();
        EXPECT_THROW(manager.run(write), RolledBack);
        EXPECT_THROW(joined.commit(), RolledBack);
        EXPECT_THROW(manager.run({.propagation = Propagation::supports}, write), RolledBack);
        EXPECT_THROW(guest.commit(), RolledBack);
        EXPECT_THAT(db_store.data, IsEmpty());
        manager.run(write);
        EXPECT_THAT(db_store.data, SizeIs(1));
        EXPECT_THAT(reports, IsEmpty());
    });
    attached.wait();
    tx.rollback();
    rolled_back.count_down();
}

TEST_F(Threads, ASavepointUndoesOnlyItsOwnGuestsUnnoticed) {
    auto tx = manager.request();
    for (const bool own_guest : {true, false}) {
        auto part = manager.request({.propagation = Propagation::nested});
        std::thread([&] {
            auto guest = manager.attach(own_guest ? part : tx);
            guest.use(db).set("a");
            guest.commit();
        }).join();
        part.rollback();
        EXPECT_EQ(tx.status(), own_guest ? Status::active : Status::marked_rollback);
    }
}

TEST_F(Threads, AnyThreadCanMarkATransaction) {
    auto tx = manager.request();
    const auto access = tx.use(db);
    const std::jthread watchdog(
        [view = *manager.current()] { view.set_rollback_only("cancelled"); });
    const auto error = thrown_by<RolledBack>([&] {
        while (true) {
            access.set("a");
        }
    });
    EXPECT_EQ(error.reason(), "cancelled");
}

struct Connection {
    [[nodiscard]] bool healthy() const { return works; }
    int number = 0;
    bool works = true;
};

// A resource that does nothing but hold a pooled connection.
struct Pooled final : Resource {
    struct Options {
        std::size_t pool_size = 1;
        std::chrono::milliseconds limit = 1min;
    };
    struct Lease final : Branch {
        explicit Lease(Pool<Connection>::Lease lease) : connection(std::move(lease)) {}
        void commit() override {}
        void rollback() override {}
        Pool<Connection>::Lease connection;
    };
    struct Access {
        [[nodiscard]] Connection& connection() const {
            return *branch.read([](Lease& lease) { return &*lease.connection; });
        }
        BranchRef<Lease> branch;
    };

    explicit Pooled(Options options)
        : limit(options.limit), pool(options.pool_size, [this](Wait&) {
              return std::make_unique<Connection>(Connection{++opened});
          }) {}
    std::unique_ptr<Branch> begin(Context& context) override {
        Wait wait(context, limit);
        return std::make_unique<Lease>(pool.acquire(wait));
    }

    std::chrono::milliseconds limit;
    std::atomic<int> opened = 0;
    Pool<Connection> pool;
};

TEST_F(Threads, ThePoolReusesHealthyConnectionsAndDropsBrokenOnes) {
    const auto pooled = manager.add<Pooled>("pooled");
    const auto number = [&](Transaction& tx) { return tx.use(pooled).connection().number; };
    EXPECT_EQ(manager.run(number), 1);
    EXPECT_EQ(manager.run(number), 1);
    manager.run([&](Transaction& tx) { tx.use(pooled).connection().works = false; });
    EXPECT_EQ(manager.run(number), 2);
    EXPECT_THROW(manager.add<Pooled>("empty", {.pool_size = 0}), UsageError);
}

TEST_F(Threads, AWaitForThePoolIsBoundedAndNamesTheHolders) {
    const auto pooled = manager.add<Pooled>("pooled", {.limit = 20ms});
    const auto holder = manager.request({.name = "holder"});
    holder.use(pooled);
    const auto take = [&](Mode mode) { manager.request(std::move(mode)).use(pooled); };
    EXPECT_THAT(thrown_by<SelfDeadlock>([&] { take({Propagation::requires_new}); }).what(),
                HasSubstr("\"holder\""));
    std::thread([&] {
        EXPECT_THAT(thrown_by<Conflict>([&] { take({}); }).what(), HasSubstr("\"holder\""));
        EXPECT_THROW(take({.timeout = 5ms}), Timeout);
    }).join();
}

TEST_F(Threads, PoolsThatAreUsedInOppositeOrdersDoNotDeadlock) {
    const auto left = manager.add<Pooled>("left");
    const auto right = manager.add<Pooled>("right");
    Latch both_hold_one(2);
    const auto take = [&](Handle<Pooled> first, Handle<Pooled> second) {
        const auto tx = manager.request();
        tx.use(first);
        both_hold_one.arrive_and_wait();
        const auto inner =
            manager.request({.propagation = Propagation::requires_new, .timeout = 20s});
        EXPECT_NO_THROW(inner.use(second));
    };
    std::thread other(take, left, right);
    take(right, left);
    other.join();
}

TEST_F(Threads, ThreePoolsThatAreUsedInACircleDoNotDeadlock) {
    const std::array pools{manager.add<Pooled>("first"), manager.add<Pooled>("second"),
                           manager.add<Pooled>("third")};
    Latch all_hold_one(3);
    const auto take = [&](std::size_t own) {
        const auto tx = manager.request({.timeout = 20s});
        tx.use(pools.at(own));
        all_hold_one.arrive_and_wait();
        EXPECT_NO_THROW(tx.use(pools.at((own + 1) % pools.size())));
    };
    const std::jthread one(take, 1);
    const std::jthread two(take, 2);
    take(0);
}

TEST_F(Threads, APoolKeepsToItsSizeWhileItsHolderWaitsForSomeoneElse) {
    const auto first = manager.add<Pooled>("first");
    const auto second = manager.add<Pooled>("second");
    const auto third = manager.add<Pooled>("third");
    auto holder = manager.request();
    holder.use(third);
    Latch has_second(1);
    const std::jthread middle([&] {
        const auto tx = manager.request();
        tx.use(second);
        has_second.count_down();
        tx.use(third);
    });
    has_second.wait();
    std::thread([&] {
        const auto tx = manager.request({.timeout = 200ms});
        EXPECT_THROW((tx.use(first), tx.use(second)), Timeout);
    }).join();
    holder.rollback();
}

TEST(Gate, AdmitsInTheOrderOfArrival) {
    Gate gate(1, "the gate");
    Wait first(no_deadline, 1min);
    auto permit = gate.enter(first);
    std::vector<int> order;
    std::vector<std::jthread> waiters;
    waiters.reserve(5);
    for (int waiter = 0; waiter < 5; ++waiter) {
        waiters.emplace_back([&, waiter] {
            Wait wait(no_deadline, 1min);
            const auto own = gate.enter(wait);
            order.push_back(waiter);
        });
        ASSERT_TRUE(eventually([&] { return gate.waiting() == waiters.size(); }));
    }
    permit.release();
    waiters.clear();
    EXPECT_THAT(order, ElementsAre(0, 1, 2, 3, 4));
}

TEST_F(Threads, AnOverdueSuspendedTransactionGivesWayToAWaiter) {
    const auto pooled = manager.add<Pooled>("pooled");
    auto tx = manager.request({.timeout = 500ms});
    tx.use(pooled);
    auto token = manager.suspend();
    manager.run([&](Transaction& other) { other.use(pooled); });
    EXPECT_EQ(tx.status(), Status::rolled_back);
    manager.resume(token);
    EXPECT_THROW(tx.use(db), Timeout);
    EXPECT_THROW(tx.commit(), Timeout);
    EXPECT_EQ(manager.total_transactions(), 0);
}

}  // namespace
}  // namespace jtx::test
