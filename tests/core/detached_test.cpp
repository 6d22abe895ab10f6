#include <future>
#include <thread>

#include <gmock/gmock.h>

#include <jtx/pool.hpp>

#include "support/fake_resource.hpp"

namespace jtx::test {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;
using testing::IsEmpty;

struct Detached : testing::Test, FakeWorld {
    ~Detached() override { EXPECT_EQ(manager.total_transactions(), 0); }
};

TEST_F(Detached, ItIsOnNoThreadsStackAndEndsInAnyOrder) {
    auto first = manager.detached();
    auto second = manager.detached();
    first.use(docs).set("first");
    second.use(queue).set("second");
    EXPECT_TRUE(first.is_new());
    EXPECT_NE(first.id(), second.id());
    EXPECT_FALSE(manager.current());
    EXPECT_EQ(manager.thread_transactions(), 0);
    EXPECT_EQ(manager.total_transactions(), 2);
    manager.run([&](Transaction& tx) { EXPECT_TRUE(tx.is_new()); });
    first.rollback();
    EXPECT_EQ(second.commit().status, Status::committed);
    EXPECT_THAT(docs_store.data, IsEmpty());
    EXPECT_TRUE(queue_store.data.contains("second"));
    EXPECT_THROW(second.use(queue), UsageError);
    EXPECT_THAT(reports, IsEmpty());
}

TEST_F(Detached, ItLeavesTheThreadsOwnTransactionAlone) {
    auto outer = manager.request({.read_only = true, .scope = "same"});
    const auto reader = outer.use(queue);
    auto tx = manager.detached({.scope = "same"});
    tx.use(docs).set("a");
    EXPECT_EQ(manager.current()->id(), outer.id());
    EXPECT_FALSE(reader.get("a"));
    outer.rollback();
    manager.run([&](Transaction& other) {
        tx.commit();
        EXPECT_EQ(manager.current()->id(), other.id());
    });
    EXPECT_TRUE(docs_store.data.contains("a"));
}

TEST_F(Detached, AnyThreadMayUseItsAccessHooksAndValues) {
    static const Key<int> key;
    auto tx = manager.detached();
    const auto access = tx.use(db);
    bool committed = false;
    std::thread([&] {
        access.set("a");
        tx.put(key, 7);
        tx.after_commit([&] { committed = !manager.current(); });
        // Code that was written for ordinary requests finds the transaction from a hook.
        tx.before_commit([&] { manager.run([&](Transaction& same) { same.use(docs).set("b"); }); });
    }).join();
    EXPECT_EQ(*tx.get(key), 7);
    std::thread([moved = std::move(tx)]() mutable { moved.commit(); }).join();
    EXPECT_TRUE(committed && db_store.data.contains("a") && docs_store.data.contains("b"));
    EXPECT_THAT(calls({"claim"}), testing::SizeIs(1));
}

TEST_F(Detached, DroppingItOnAnyThreadRollsBackQuietly) {
    auto tx = manager.detached();
    tx.use(db).set("a");
    bool told = false;
    tx.after_rollback([&] { told = true; });
    std::thread([dropped = std::move(tx)] {}).join();
    EXPECT_TRUE(told);
    EXPECT_THAT(db_store.data, IsEmpty());
    EXPECT_THAT(reports, IsEmpty());
}

TEST_F(Detached, OrdinaryCodeJoinsItThroughAttachWithSavepointsToo) {
    auto tx = manager.detached();
    auto joined = manager.attach(tx);
    manager.run([&](Transaction& inner) {
        EXPECT_EQ(inner.id(), tx.id());
        inner.use(db).set("kept");
    });
    const auto failing = [&](Transaction& inner) {
        inner.use(db).set("undone");
        tx.use(docs).set("undone");
        throw Mishap();
    };
    EXPECT_THROW(manager.run({.propagation = Propagation::nested}, failing), Mishap);
    EXPECT_THAT(thrown_by<UsageError>([&] { tx.commit(); }).what(), HasSubstr("attach"));
    joined.commit();
    EXPECT_FALSE(manager.current());
    tx.commit();
    EXPECT_THAT(db_store.data, testing::ElementsAre(testing::Key("kept")));
    EXPECT_THAT(docs_store.data, IsEmpty());
}

TEST_F(Detached, ASavepointDoesNotUndoAnotherThreadsWorkInSilence) {
    auto tx = manager.detached();
    auto joined = manager.attach(tx);
    auto nested = manager.request({.propagation = Propagation::nested});
    std::thread([&] { tx.use(db).set("a"); }).join();
    nested.rollback();
    joined.commit();
    EXPECT_THROW(tx.commit(), RolledBack);
}

TEST_F(Detached, ItsModeHolds) {
    EXPECT_THROW(manager.detached({.read_only = true}).use(db).set("a"), ReadOnly);
    manager.run([&](Transaction& /*outer*/) {
        EXPECT_THROW((void)manager.detached({Propagation::mandatory}), PropagationError);
        auto without = manager.detached({Propagation::supports});
        EXPECT_EQ(without.status(), Status::no_transaction);
        without.use(docs).set("at once");
        EXPECT_TRUE(docs_store.data.contains("at once"));
    });
    auto marked = manager.detached();
    marked.set_rollback_only("no reason");
    EXPECT_THROW(marked.use(db), RolledBack);
    EXPECT_THROW(marked.commit(), RolledBack);
}

TEST_F(Detached, OneThatIsForgottenPastItsTimeoutIsRolledBackByAWaiter) {
    auto tx = manager.detached({.timeout = 200ms});
    tx.use(db).set("a");
    for (Wait wait(no_deadline, 60s); tx.status() == Status::active;) {
        wait.pause("the end of the forgotten transaction");
    }
    EXPECT_THAT(calls(), testing::ElementsAre("db.rollback"));
    EXPECT_THROW(tx.commit(), Timeout);
}

TEST_F(Detached, TwoLoopsThatFillAPoolDoNotWaitForEachOther) {
    Gate gate(2, "a place");
    const auto enter = [&](const Transaction& tx, const Handle<Fake>& resource, FakeStore& store) {
        (void)tx.use(resource);
        Wait wait(*store.context, 60s);
        return gate.enter(wait);
    };
    const auto mine = manager.detached();
    auto my_place = enter(mine, db, db_store);
    std::thread other_loop([&] {
        const auto held = manager.detached();
        const auto place = enter(held, docs, docs_store);
        const auto next = manager.detached();
        EXPECT_TRUE(enter(next, queue, queue_store));
    });
    while (gate.waiting() == 0) {
        std::this_thread::yield();
    }
    const auto next = manager.detached();
    EXPECT_THAT(thrown_by<SelfDeadlock>([&] { enter(next, plain, plain_store); }).what(),
                HasSubstr("detached"));
    my_place.release();
    other_loop.join();
}

TEST_F(Detached, ErrorsAboutInterleavedGuardsPointToIt) {
    auto first = manager.request();
    auto second = manager.request({Propagation::requires_new});
    const auto hint = HasSubstr("manager.detached()");
    EXPECT_THAT(thrown_by<UsageError>([&] { first.commit(); }).what(), hint);
    EXPECT_THAT(thrown_by<UsageError>([&] { first.use(db); }).what(), hint);
    std::thread([&] {
        EXPECT_THAT(thrown_by<UsageError>([&] { second.use(db); }).what(), hint);
        EXPECT_THAT(thrown_by<UsageError>([&] { second.commit(); }).what(), hint);
    }).join();
}

}  // namespace
}  // namespace jtx::test
