#include <thread>

#include <gmock/gmock.h>

#include "support/child_process.hpp"
#include "support/fake_resource.hpp"

namespace jtx::test {
namespace {

using namespace std::chrono_literals;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;

struct Requests : testing::Test, FakeWorld {};

const Mode nested{.propagation = Propagation::nested};
const Mode requires_new{.propagation = Propagation::requires_new};
const Mode without{.propagation = Propagation::not_supported};

TEST_F(Requests, BeginOnlyTheResourcesThatTheyUse) {
    manager.run([](Transaction&) {});
    EXPECT_THAT(journal, IsEmpty());
    manager.run([&](Transaction& tx) {
        tx.use(queue).set("a");
        tx.use(queue).set("b");
    });
    EXPECT_THAT(journal, testing::Each(testing::StartsWith("queue.")));
    EXPECT_THAT(calls({"begin", "commit"}), ElementsAre("queue.begin", "queue.commit"));
}

TEST_F(Requests, ReturnValuesReferencesAndMoveOnlyTypes) {
    int number = 1;
    EXPECT_EQ(&manager.run([&](Transaction&) -> int& { return number; }), &number);
    EXPECT_EQ(*manager.run([](Transaction&) { return std::make_unique<int>(7); }), 7);
}

TEST_F(Requests, AGuardRollsBackUnlessCommitted) {
    {
        auto tx = manager.request();
        tx.use(db).set("dropped");
    }
    auto tx = manager.request();
    tx.use(db).set("kept");
    const auto outcome = tx.commit();
    EXPECT_EQ(outcome.status, Status::committed);
    EXPECT_EQ(outcome.of("db"), BranchState::committed);
    EXPECT_EQ(outcome.of("docs"), std::nullopt);
    EXPECT_THAT(db_store.data, ElementsAre(testing::Key("kept")));
}

TEST_F(Requests, AFailedJoinDoomsTheTransactionAndKeepsTheFirstCause) {
    auto tx = manager.request({.name = "outer"});
    const auto access = tx.use(db);
    EXPECT_THROW(manager.run({.name = "inner"}, [](Transaction&) { throw Mishap(); }), Mishap);
    manager.request({.name = "second"}).rollback();
    EXPECT_EQ(tx.status(), Status::marked_rollback);
    EXPECT_THROW(access.set("a"), RolledBack);
    EXPECT_THROW(tx.use(docs), RolledBack);
    EXPECT_THROW((void)manager.request(nested), RolledBack);

    const auto error = thrown_by<RolledBack>([&] { tx.commit(); });
    EXPECT_EQ(error.marked_by(), "request \"inner\"");
    EXPECT_EQ(error.reason(), "a mishap");
    EXPECT_EQ(error.transaction(), tx.id());
    EXPECT_THAT(error.what(), HasSubstr("\"outer\""));
    EXPECT_THROW(std::rethrow_exception(error.cause()), Mishap);
    EXPECT_EQ(tx.status(), Status::rolled_back);
}

TEST_F(Requests, RunRollsBackQuietlyOnlyIfItsOwnBlockAsked) {
    const auto mark = [&](Transaction& tx) {
        tx.use(db).set("a");
        manager.current()->set_rollback_only("changed my mind");
        return 7;
    };
    EXPECT_EQ(manager.run(mark), 7);
    EXPECT_THROW(manager.run([&](Transaction&) { manager.run(mark); }), RolledBack);
    auto tx = manager.request();
    mark(tx);
    EXPECT_THROW(tx.commit(), RolledBack);
    EXPECT_THAT(db_store.data, IsEmpty());
}

TEST_F(Requests, ASavepointDropsItsWorkHooksAndMark) {
    std::vector<std::string> hooks;
    const auto work = [&](Transaction& tx, const std::string& name) {
        tx.use(queue).set(name);
        tx.after_completion([&hooks, name](const Outcome&) { hooks.push_back(name); });
    };
    manager.run([&](Transaction&) {
        const auto failing = [&](Transaction& tx) {
            work(tx, "dropped");
            manager.request().rollback();
        };
        EXPECT_THROW(manager.run(nested, failing), RolledBack);
        manager.run(nested, [&](Transaction& tx) { work(tx, "kept"); });
        EXPECT_THAT(hooks, IsEmpty());
    });
    EXPECT_THAT(hooks, ElementsAre("kept"));
    EXPECT_THAT(queue_store.data, ElementsAre(testing::Key("kept")));
}

TEST_F(Requests, ASavepointLiftsNoMarkThatLiesOutsideIt) {
    const std::vector<std::function<void(Transaction&)>> marks{
        [](Transaction& outer) { outer.set_rollback_only(); },
        [&](Transaction&) { db_store.context->abandon(std::make_exception_ptr(Mishap())); },
        [&](Transaction&) { db_store.fail("roll_back_to_savepoint", Mishap()); }};
    for (const auto& mark : marks) {
        auto outer = manager.request();
        outer.use(db).set("a");
        auto inner = manager.request(nested);
        mark(outer);
        inner.rollback();
        EXPECT_THROW(outer.commit(), RolledBack);
    }
}

TEST_F(Requests, ASavepointThatCannotBeRolledBackIsNamedAsTheCause) {
    auto outer = manager.request();
    outer.use(db).set("a");
    db_store.fail("roll_back_to_savepoint", ResourceError("the disk is gone"));
    manager.run(nested, [](Transaction& inner) { inner.set_rollback_only(); });
    EXPECT_THAT([&] { outer.commit(); },
                testing::ThrowsMessage<RolledBack>(testing::HasSubstr("the disk is gone")));
}

TEST_F(Requests, AResourceWithoutSavepointsRefusesNesting) {
    manager.run([&](Transaction& tx) {
        EXPECT_THROW(manager.run(nested, [&](Transaction& in) { in.use(plain); }),
                     PropagationError);
        tx.use(plain).set("a");
        EXPECT_THROW((void)manager.request(nested), PropagationError);
    });
    EXPECT_TRUE(plain_store.data.contains("a"));
}

TEST_F(Requests, WithoutATransactionEachOperationCommitsAtOnce) {
    auto stretch = manager.request(without);
    EXPECT_EQ(stretch.status(), Status::no_transaction);
    EXPECT_FALSE(stretch.is_new());
    EXPECT_FALSE(manager.current());
    docs_store.fail("commit", Conflict("a race"));
    stretch.use(docs).set("a");
    EXPECT_TRUE(docs_store.data.contains("a"));
    EXPECT_EQ(stretch.commit().status, Status::no_transaction);
}

TEST_F(Requests, ReadOnlyHoldsForARequestAndAllThatJoinIt) {
    manager.run([&](Transaction& tx) {
        const auto access = tx.use(db);
        manager.run({.read_only = true}, [&](Transaction&) {
            EXPECT_THROW(access.set("a"), ReadOnly);
            manager.run([&](Transaction& in) { EXPECT_THROW(in.use(docs).set("a"), ReadOnly); });
            manager.run(requires_new, [&](Transaction& in) { in.use(docs).set("new"); });
        });
        access.set("after");
    });
    EXPECT_THAT(db_store.data, ElementsAre(testing::Key("after")));
    EXPECT_THAT(docs_store.data, ElementsAre(testing::Key("new")));
}

TEST_F(Requests, ATimeoutFailsTheSavepointOrTransactionThatHasIt) {
    manager.run([&](Transaction& tx) {
        EXPECT_THROW(manager.run({.propagation = Propagation::nested, .timeout = 0ms},
                                 [&](Transaction& in) { in.use(db).set("late"); }),
                     Timeout);
        tx.use(db).set("kept");
    });
    EXPECT_THAT(db_store.data, ElementsAre(testing::Key("kept")));
    EXPECT_THROW(manager.run({.timeout = 0ms}, [](Transaction&) {}), Timeout);
    manager.run({.timeout = std::chrono::milliseconds::max()}, [](Transaction&) {});
}

TEST_F(Requests, OnlyAConflictIsRetriedAndOnlyByTheOpener) {
    int outer = 0;
    int inner = 0;
    const auto losing = [&](Transaction&) {
        ++outer;
        manager.run({.attempts = 5}, [&](Transaction&) {
            ++inner;
            throw Conflict("a race");
        });
    };
    EXPECT_THROW(manager.run({.attempts = 3}, losing), Conflict);
    EXPECT_EQ(outer, 3);
    EXPECT_EQ(inner, 3);

    db_store.fail("check", Conflict("a race"));
    db_store.fail("commit", ResourceError("full"));
    EXPECT_THROW(manager.run({.attempts = 9}, [&](Transaction& tx) { tx.use(db).set("a"); }),
                 ResourceError);
    EXPECT_THAT(calls({"begin"}), testing::SizeIs(2));
    EXPECT_THROW(manager.run({.attempts = 0}, losing), UsageError);
}

TEST_F(Requests, HooksRunInJtaOrder) {
    const auto note = [&](const char* name) {
        return [this, name] { journal.emplace_back(name); };
    };
    manager.run([&](Transaction& tx) {
        tx.after_completion([&](const Outcome& outcome) {
            EXPECT_EQ(outcome.of("db"), BranchState::committed);
            EXPECT_FALSE(manager.current());
            journal.emplace_back("completion.hook");
        });
        tx.after_commit(note("after.hook"));
        tx.after_rollback(note("never.hook"));
        tx.interpose({note("interposed_before.hook"),
                      [&](const Outcome&) { journal.emplace_back("interposed_after.hook"); }});
        tx.before_commit([&] {
            tx.use(db).set("from a hook");
            tx.before_commit(note("added.hook"));
        });
    });
    EXPECT_THAT(calls({"hook", "commit"}),
                ElementsAre("added.hook", "interposed_before.hook", "db.commit",
                            "interposed_after.hook", "after.hook", "completion.hook"));
}

TEST_F(Requests, AThrowingHookRollsBackBeforeTheCommitAndIsReportedAfterIt) {
    int ran = 0;
    const auto block = [&](Transaction& tx) {
        tx.use(db).set("a");
        tx.after_rollback([&] { ran += 10; });
        tx.after_commit([] { throw Conflict("from a hook"); });
        tx.after_commit([&] { ++ran; });
    };
    EXPECT_THROW(manager.run([&](Transaction& tx) {
        block(tx);
        tx.before_commit([] { throw Mishap(); });
    }),
                 Mishap);
    EXPECT_THAT(db_store.data, IsEmpty());
    manager.run({.attempts = 3}, block);
    EXPECT_EQ(ran, 11);
    EXPECT_THAT(reports, ElementsAre(HasSubstr("from a hook")));
}

TEST_F(Requests, ValuesLastUntilTheHooksHaveRun) {
    static const jtx::Key<std::shared_ptr<int>> key;
    const auto value = std::make_shared<int>(1);
    auto tx = manager.request();
    tx.put(key, value);
    manager.run(requires_new, [&](Transaction& other) { EXPECT_EQ(other.get(key), nullptr); });
    manager.run([&](Transaction& joined) { EXPECT_EQ(*joined.get(key), value); });
    tx.after_commit([&] { ++**tx.get(key); });
    tx.commit();
    EXPECT_EQ(*value, 2);
    EXPECT_EQ(value.use_count(), 1);
}

TEST_F(Requests, MisuseIsAUsageError) {
    auto tx = manager.request();
    const auto access = tx.use(db);
    FakeWorld other;
    EXPECT_FALSE(other.manager.current());
    EXPECT_THROW(tx.use(other.db), UsageError);
    EXPECT_THROW(tx.use(Handle<Fake>()), UsageError);
    EXPECT_THROW(manager.close(), UsageError);
    std::thread([&] {
        EXPECT_THROW(access.set("a"), UsageError);
        EXPECT_THROW(tx.commit(), UsageError);
    }).join();
    manager.run(requires_new, [&](Transaction& inner) {
        EXPECT_THROW(access.set("a"), UsageError);
        EXPECT_THROW(tx.commit(), UsageError);
        EXPECT_THROW(tx.rollback(), UsageError);
        EXPECT_THROW(inner.commit(), UsageError);
    });
    tx.before_commit([&] { EXPECT_THROW(tx.commit(), UsageError); });
    tx.commit();
    EXPECT_THROW(tx.commit(), UsageError);
    EXPECT_THROW(tx.rollback(), UsageError);
    EXPECT_THROW(tx.set_rollback_only(), UsageError);
    EXPECT_THROW(tx.after_commit([] {}), UsageError);
    EXPECT_THROW(access.set("a"), UsageError);
    EXPECT_THROW(manager.add<Fake>("db", {&db_store}), UsageError);
    EXPECT_THROW((void)manager.find<Fake>("missing"), UsageError);
    EXPECT_THROW(manager.set_options({}), UsageError);
    manager.close();
    EXPECT_THROW((void)manager.request(), UsageError);
    EXPECT_THROW(manager.recover(), UsageError);
}

TEST_F(Requests, AGuardDestroyedOutOfTurnRollsBackAndIsReported) {
    std::optional outer(manager.request());
    outer->use(db).set("a");
    auto inner = manager.request();
    outer.reset();
    EXPECT_THAT(reports, ElementsAre(HasSubstr("out of order")));
    EXPECT_THROW(inner.commit(), RolledBack);

    auto opener = manager.request();
    std::thread([joined = manager.request()] {}).join();
    EXPECT_THROW(opener.commit(), RolledBack);
    EXPECT_EQ(manager.total_transactions(), 0);
    EXPECT_THAT(db_store.data, IsEmpty());
}

TEST_F(Requests, ATransactionThatOutlivesItsManagerCanOnlyRollBack) {
    std::optional<FakeWorld> world(std::in_place);
    auto doomed = std::make_unique<JtxTransactionManager>(world->manager.options());
    auto tx = doomed->request();
    const auto access = tx.use(doomed->add<Fake>("db", {&db_store}));
    access.set("a");
    doomed.reset();
    EXPECT_THAT(world->reports, ElementsAre(HasSubstr("destroyed with requests open")));
    world.reset();
    EXPECT_THROW(access.set("b"), UsageError);
    EXPECT_THROW(tx.commit(), UsageError);
    EXPECT_THAT(calls(), ElementsAre("db.rollback"));
}

TEST_F(Requests, AHookMayDestroyOrReplaceItsGuard) {
    auto owned = std::make_unique<Transaction>(manager.request());
    owned->after_commit([&] { owned.reset(); });
    EXPECT_EQ(owned->commit().status, Status::committed);

    auto tx = manager.request();
    tx.after_commit([&] { tx = manager.request(); });
    tx.commit();
    tx.use(db).set("chained");
    EXPECT_EQ(tx.commit().of("db"), BranchState::committed);
}

TEST_F(Requests, AGuardDestroyedDuringAnOperationRollsBackAfterIt) {
    std::optional tx(manager.request());
    db_store.on("set", [&] { tx.reset(); });
    tx->use(db).set("a");
    EXPECT_THAT(calls(), ElementsAre("db.rollback"));
    EXPECT_EQ(manager.total_transactions(), 0);
}

TEST_F(Requests, NestingHasALimit) {
    std::size_t depth = 0;
    const std::function<void(Transaction&)> deeper = [&](Transaction&) {
        ++depth;
        manager.run(nested, deeper);
    };
    EXPECT_THROW(manager.run(deeper), UsageError);
    EXPECT_EQ(depth, JtxTransactionManager::max_depth);
}

TEST_F(Requests, AreCounted) {
    auto outer = manager.request();
    auto joined = manager.request();
    auto inner = manager.request(requires_new);
    inner.set_rollback_only();
    std::thread([&] {
        manager.run([&](Transaction&) {
            EXPECT_EQ(manager.thread_transactions(), 1);
            EXPECT_EQ(manager.total_transactions(), 3);
        });
    }).join();
    EXPECT_EQ(manager.thread_transactions(), 2);
    EXPECT_EQ(manager.thread_transactions(Status::marked_rollback), 1);
}

TEST_F(Requests, AForkedChildIsRefusedAndHarmsNothing) {
    std::optional tx(manager.request());
    const auto access = tx->use(db);
    access.set("a");
    calls();
    ChildProcess child([&] {
        EXPECT_THROW(access.set("b"), UsageError);
        EXPECT_THROW((void)manager.request(), UsageError);
        EXPECT_THROW(tx->commit(), UsageError);
        const auto parents = tx->id();
        tx.reset();
        EXPECT_THAT(calls(), IsEmpty());
        EXPECT_NE(manager.request().id().origin, parents.origin);
    });
    EXPECT_EQ(child.wait(), 0);
    EXPECT_EQ(tx->commit().status, Status::committed);
}

TEST(ManagerOptions, ValidateJoins) {
    FakeWorld world({.validate_joins = true});
    auto& manager = world.manager;
    const auto tx = manager.request({.isolation = Isolation::serializable, .read_only = true});
    EXPECT_THROW((void)manager.request(), PropagationError);
    EXPECT_THROW((void)manager.request({.isolation = Isolation::read_committed, .read_only = true}),
                 PropagationError);
    EXPECT_EQ(manager.request({.read_only = true}).commit().status, Status::active);
    tx.use(world.db);
    EXPECT_EQ(world.db_store.context->isolation(), Isolation::serializable);
}

TEST(ManagerOptions, IgnoreScopes) {
    for (const bool ignore : {false, true}) {
        JtxTransactionManager manager({.ignore_scopes = ignore});
        const auto outer = manager.request({.scope = std::string("shop")});
        const auto inner =
            manager.request({.propagation = Propagation::requires_new, .scope = "shop"});
        EXPECT_EQ(inner.is_new(), ignore);
        EXPECT_EQ(inner.id() != outer.id(), ignore);
    }
}

TEST(ManagerOptions, LimitResources) {
    FakeWorld world({.max_resources_per_transaction = 1});
    const auto tx = world.manager.request();
    tx.use(world.db);
    tx.use(world.db);
    EXPECT_THROW(tx.use(world.docs), UsageError);

    JtxTransactionManager single({.single_resource = true});
    single.add<Fake>("db", {&world.db_store});
    EXPECT_THROW(single.add<Fake>("docs", {&world.docs_store}), UsageError);
    EXPECT_THROW(JtxTransactionManager({.node = "no spaces"}), UsageError);
}

TEST_F(Requests, AUserTransactionServesFlatCode) {
    UserTransaction flat(manager);
    EXPECT_THROW(flat.commit(), UsageError);
    flat.begin();
    EXPECT_THROW(flat.begin(), PropagationError);
    manager.run([&](Transaction& tx) {
        tx.use(db).set("a");
        EXPECT_THROW(flat.commit(), UsageError);
    });
    EXPECT_EQ(flat.commit().of("db"), BranchState::committed);
    EXPECT_EQ(flat.status(), Status::no_transaction);

    flat.begin();
    flat.set_rollback_only();
    EXPECT_EQ(flat.status(), Status::marked_rollback);
    EXPECT_THROW(flat.commit(), RolledBack);
    flat.set_timeout(0ms);
    flat.begin();
    EXPECT_THROW(flat.commit(), Timeout);

    UserTransaction(manager).begin();
    EXPECT_EQ(manager.total_transactions(), 0);
}

}  // namespace
}  // namespace jtx::test
