#include <thread>

#include <gmock/gmock.h>

#include "support/child_process.hpp"
#include "support/fake_resource.hpp"
#include "support/latch.hpp"

namespace jtx::test {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::SizeIs;

struct Recovery : testing::Test, FakeWorld {
    /// What a crash leaves of a transaction that wrote "a" everywhere.
    TransactionId leave_prepared(bool decided, std::optional<Identity> decider = {}) {
        const TransactionId id{7, ++count};
        const PreparedBranch label{id, {decider.value_or(db_store.identity)}, "node-1"};
        docs_store.prepared[id] = {label, {{"a", "left"}}};
        queue_store.prepared[id] = {label, {{"a", "left"}}};
        if (decided) {
            db_store.decisions[id] = {id, {docs_store.identity, queue_store.identity}};
        }
        return id;
    }

    /// So that what is left afterwards escapes the recovery at first use.
    void use_all() {
        for (const auto& resource : {db, docs, queue}) {
            manager.request().use(resource);
        }
        calls();
    }

    std::uint64_t count = 0;
};

TEST_F(Recovery, CommitsWhatHasARecordAndRollsBackTheRest) {
    const auto decided = leave_prepared(true);
    leave_prepared(false);
    const auto report = manager.recover();
    ASSERT_THAT(report.committed, SizeIs(2));
    EXPECT_EQ(report.committed[0].transaction, decided);
    EXPECT_EQ(report.committed[0].resource, "docs");
    EXPECT_EQ(report.committed[0].decider, "db");
    EXPECT_EQ(report.committed[0].node, "node-1");
    EXPECT_THAT(report.rolled_back, SizeIs(2));
    EXPECT_THAT(report.in_doubt, IsEmpty());
    EXPECT_THAT(calls({"flush", "forget"}), ElementsAre("docs.flush", "queue.flush", "db.forget"));
    EXPECT_THAT(db_store.decisions, IsEmpty());
    EXPECT_THAT(manager.recover().committed, IsEmpty());
}

TEST_F(Recovery, AsksRatherThanTrustingTheListOfRecords) {
    const auto id = leave_prepared(false);
    db_store.on("ask", [&] { db_store.decisions[id] = {id, {queue_store.identity}}; });
    EXPECT_THAT(manager.recover().committed, SizeIs(2));
}

TEST_F(Recovery, KeepsTheRecordOfACommitThatRunsBesideIt) {
    docs_store.on("list_prepared.done", [&] { leave_prepared(true); });
    manager.recover();
    EXPECT_THAT(db_store.decisions, SizeIs(1));
}

TEST_F(Recovery, KeepsARecordThatNamesAResourceItHasNotListed) {
    db_store.decisions[{7, 1}] = {{7, 1}, {queue_store.identity, Identity::random()}};
    manager.recover();
    EXPECT_THAT(db_store.decisions, SizeIs(1));
}

TEST_F(Recovery, GoesOnPastAResourceThatIsDownButKeepsTheOrder) {
    leave_prepared(true);
    leave_prepared(false);
    docs_store.down = true;
    const auto report = manager.recover();
    EXPECT_THAT(report.rolled_back, SizeIs(1));
    ASSERT_THAT(report.in_doubt, SizeIs(2));
    EXPECT_EQ(report.in_doubt[0].transaction, std::nullopt);
    EXPECT_THAT(report.in_doubt[1].reason, HasSubstr("waits for \"docs\""));
    EXPECT_THAT(reports, ElementsAre(HasSubstr("\"docs\"")));
    EXPECT_THAT(db_store.decisions, SizeIs(1));

    docs_store.down = false;
    queue_store.fail("finish", Mishap());
    EXPECT_THAT(manager.recover().committed, SizeIs(1));
    EXPECT_THAT(db_store.decisions, SizeIs(1));
    EXPECT_THAT(manager.recover().committed, SizeIs(1));
}

TEST_F(Recovery, ListsWithoutChangingAndNeverGuesses) {
    leave_prepared(true);
    leave_prepared(false);
    const auto foreign = leave_prepared(false, Identity{42});
    const auto listed = manager.in_doubt();
    ASSERT_THAT(listed, SizeIs(6));
    EXPECT_EQ(listed[0].verdict, Verdict::commit);
    EXPECT_EQ(listed[2].verdict, Verdict::roll_back);
    EXPECT_EQ(listed[4].verdict, std::nullopt);
    EXPECT_EQ(listed[4].decider, "000000000000002a");
    EXPECT_THAT(calls({"ask", "finish", "forget"}), IsEmpty());
    EXPECT_THAT(manager.recover().in_doubt, SizeIs(2));
    EXPECT_TRUE(queue_store.prepared.contains(foreign));
}

TEST_F(Recovery, AnOperatorCanForceOnlyWhatNoDeciderContradicts) {
    EXPECT_THROW(manager.resolve(leave_prepared(true), Verdict::roll_back), UsageError);
    EXPECT_THROW(manager.resolve(leave_prepared(false), Verdict::commit), UsageError);
    EXPECT_THAT(manager.resolve(leave_prepared(false, Identity{42}), Verdict::commit).committed,
                SizeIs(2));
    EXPECT_THAT(queue_store.prepared, SizeIs(2));
}

TEST_F(Recovery, RollsBackABranchThatHadNoDecider) {
    queue_store.prepared[{7, 1}] = {{{7, 1}}, {{"a", "left"}}};
    EXPECT_THAT(manager.recover().rolled_back, SizeIs(1));
}

TEST_F(Recovery, ReportsWhatARepairLeftOutWhicheverResourceSetItOff) {
    leave_prepared(true);
    docs_store.fail("repair", PartialCommit("a file was edited"));
    manager.request().use(queue);
    EXPECT_THAT(reports, ElementsAre(HasSubstr("a file was edited")));
    EXPECT_THAT(queue_store.prepared, IsEmpty());
}

TEST_F(Recovery, RunsAtTheFirstUseOfAResource) {
    leave_prepared(true);
    manager.run([&](Transaction& tx) {
        tx.use(db);
        EXPECT_EQ(queue_store.data["a"], "left");
    });
}

TEST_F(Recovery, RunsInAChildThatWasForkedWhileAnotherThreadRecovered) {
    skip_unless_it_forks();
    leave_prepared(true);
    Latch recovering(1);
    Latch forked(1);
    docs_store.on("repair", [&] {
        recovering.count_down();
        forked.wait();
    });
    const std::jthread other([&] { manager.request().use(docs); });
    recovering.wait();
    ChildProcess child([&] {
        manager.request().use(queue);
        EXPECT_THAT(queue_store.prepared, IsEmpty());
    });
    forked.count_down();
    EXPECT_EQ(child.wait(), 0);
}

TEST_F(Recovery, WaitsForTheOutermostEndIfTheThreadHoldsLocks) {
    leave_prepared(false);
    manager.run([&](Transaction& tx) {
        tx.use(db);
        manager.run({.propagation = Propagation::requires_new},
                    [&](Transaction& inner) { inner.use(queue); });
        EXPECT_THAT(queue_store.prepared, SizeIs(1));
    });
    EXPECT_THAT(queue_store.prepared, IsEmpty());
}

TEST_F(Recovery, LeavesARequestMostOfItsTime) {
    const auto tx = manager.request({.timeout = std::chrono::milliseconds(240)});
    tx.use(queue);
    EXPECT_GT(queue_store.listing_deadline, Deadline{});
    EXPECT_LT(queue_store.listing_deadline, queue_store.context->deadline());
}

TEST_F(Recovery, FindsInTimeWhatNoTransactionEverMeets) {
    use_all();
    leave_prepared(true);
    EXPECT_TRUE(eventually([&] {
        for (int commit = 0; commit < 64; ++commit) {
            manager.run([&](Transaction& tx) {
                tx.use(db).set("b");
                tx.use(queue).set("b");
            });
        }
        return queue_store.data.contains("a");
    }));
    EXPECT_EQ(docs_store.data["a"], "left");
}

TEST_F(Recovery, WhoeverMeetsADecidedBranchFinishesItInOrder) {
    use_all();
    for (const bool holding_the_decider : {false, true}) {
        leave_prepared(true);
        manager.run([&](Transaction& tx) {
            if (holding_the_decider) {
                tx.use(db);
            }
            calls();
            EXPECT_EQ(tx.use(queue).get("a"), "left");
            EXPECT_THAT(calls({"finish"}), ElementsAre("docs.finish", "queue.finish"));
        });
        EXPECT_THAT(db_store.decisions, IsEmpty());
    }
}

TEST_F(Recovery, TheHolderOfTheDecidersLockGivesWayToAnUndecidedBranch) {
    use_all();
    leave_prepared(false);
    const auto block = [&](Transaction& tx) {
        tx.use(db).set("a");
        tx.use(queue).set("a");
    };
    manager.run([&](Transaction& outer) {
        outer.use(db);
        EXPECT_THROW(manager.run({.propagation = Propagation::requires_new},
                                 [&](Transaction& tx) { tx.use(queue).set("a"); }),
                     SelfDeadlock);
    });
    leave_prepared(false);
    EXPECT_THROW(manager.run(block), Conflict);
    EXPECT_THAT(docs_store.prepared, IsEmpty());
    manager.run(block);
    EXPECT_EQ(queue_store.data["a"], "1");
}

TEST_F(Recovery, AKeyHeldForAnUnknownDeciderIsInDoubt) {
    const auto holder = leave_prepared(false, Identity{42});
    queue_store.lock_timeout = 0;
    const auto error =
        thrown_by<InDoubt>([&] { manager.run([&](Transaction& tx) { tx.use(queue).set("a"); }); });
    EXPECT_EQ(error.holder(), holder);
    EXPECT_THAT(error.what(), HasSubstr("the key \"a\""));
}

TEST_F(Recovery, ACopyCommitsFromItsRecordAndKeepsIt) {
    leave_prepared(true);
    db_store.become_copy();
    docs_store.become_copy();
    EXPECT_EQ(manager.in_doubt().at(0).verdict, Verdict::commit);
    EXPECT_THAT(manager.recover().committed, SizeIs(2));
    // The original root may still hold its branch.
    EXPECT_THAT(db_store.decisions, SizeIs(1));
}

TEST_F(Recovery, ACopyWithoutARecordRollsBackOnlyWhatWasCopiedWithIt) {
    const auto original = db_store.identity;
    const auto before_copying = leave_prepared(false);
    db_store.become_copy();
    docs_store.become_copy();
    const auto after_copying = leave_prepared(false, original);

    const auto listed = manager.in_doubt();
    ASSERT_THAT(listed, SizeIs(4));
    EXPECT_EQ(listed[0].verdict, Verdict::roll_back);
    EXPECT_EQ(listed[1].verdict, std::nullopt);
    const auto report = manager.recover();
    ASSERT_THAT(report.rolled_back, SizeIs(1));
    EXPECT_EQ(report.rolled_back[0].transaction, before_copying);
    EXPECT_EQ(report.rolled_back[0].resource, "docs");
    ASSERT_THAT(report.in_doubt, SizeIs(3));
    EXPECT_THAT(report.in_doubt[0].reason, HasSubstr("only a copy"));
    EXPECT_THAT(manager.resolve(after_copying, Verdict::commit).committed, SizeIs(2));
}

TEST_F(Recovery, ACopyThatMeetsTheOriginalsBranchLeavesItAlone) {
    use_all();
    leave_prepared(false);
    db_store.become_copy();
    queue_store.lock_timeout = 0;
    EXPECT_THROW(manager.run([&](Transaction& tx) {
        tx.use(db).set("a");
        tx.use(queue).set("a");
    }),
                 InDoubt);
    EXPECT_THAT(queue_store.prepared, SizeIs(1));
}

TEST_F(Recovery, RenewsAnIdentityOnlyOnceNothingNamesIt) {
    const auto id = leave_prepared(true);
    for (const char* name : {"db", "docs", "queue", "plain", "missing"}) {
        EXPECT_THROW(manager.renew_identity(name), UsageError) << name;
    }
    docs_store.prepared.erase(id);
    queue_store.prepared.erase(id);
    EXPECT_THAT(thrown_by<UsageError>([&] { manager.renew_identity("docs"); }).what(),
                HasSubstr("the record"));
    manager.recover();
    queue_store.down = true;
    EXPECT_THROW(manager.renew_identity("db"), UsageError);
    queue_store.down = false;
    const auto old = db_store.identity;
    EXPECT_NE(manager.renew_identity("db"), old);
    EXPECT_THAT(db_store.former_identities, ElementsAre(old));
}

TEST_F(Recovery, ListsAHalfAppliedCommitOfOneResource) {
    docs_store.half_applied = {"2 of 3 files are in place"};
    const auto listed = manager.in_doubt();
    ASSERT_THAT(listed, SizeIs(1));
    EXPECT_EQ(listed[0].resource, "docs");
    EXPECT_EQ(listed[0].verdict, Verdict::commit);
    EXPECT_EQ(listed[0].reason, "2 of 3 files are in place");
}

TEST_F(Recovery, CommitsNoBranchAheadOfOneThatIsOutOfReach) {
    use_all();
    const auto id = leave_prepared(true);
    const Identity elsewhere{42};
    db_store.decisions[id].branches = {docs_store.identity, elsewhere, queue_store.identity};

    const auto listed = manager.in_doubt();
    ASSERT_THAT(listed, SizeIs(2));
    EXPECT_EQ(listed[0].waits_for, std::nullopt);
    EXPECT_EQ(listed[1].waits_for, elsewhere);
    EXPECT_EQ(listed[1].verdict, Verdict::commit);

    queue_store.lock_timeout = 0;
    EXPECT_THAT(thrown_by<InDoubt>([&] { manager.request().use(queue).set("a"); }).what(),
                HasSubstr("waits for an earlier branch"));
    EXPECT_EQ(docs_store.data["a"], "left");
    EXPECT_EQ(manager.recover().in_doubt.at(0).waits_for, elsewhere);
    EXPECT_THAT(queue_store.data, IsEmpty());

    EXPECT_THROW(manager.resolve(id, Verdict::roll_back), UsageError);
    EXPECT_THAT(manager.resolve(id, Verdict::commit).committed, SizeIs(1));
}

TEST_F(Recovery, ALaterResourceThatIsOutOfReachHoldsUpNothing) {
    db_store.decisions[leave_prepared(true)].branches.push_back(Identity{42});
    EXPECT_THAT(manager.recover().committed, SizeIs(2));
    EXPECT_THAT(db_store.decisions, SizeIs(1));
}

TEST_F(Recovery, PlacesABranchWhoseResourceHasForgottenItsIdentity) {
    leave_prepared(true);
    docs_store.identity = Identity::random();
    queue_store.identity = Identity::random();
    EXPECT_THAT(manager.recover().committed, SizeIs(2));
    EXPECT_THAT(calls({"finish"}), ElementsAre("docs.finish", "queue.finish"));
}

TEST_F(Recovery, ThatWasNotAskedForWaitsOnlyOnceForAStalledResource) {
    for (int branch = 0; branch < 5; ++branch) {
        leave_prepared(false);
        db_store.on("ask", [] {
            std::this_thread::sleep_for(std::chrono::milliseconds(260));
            throw Timeout("its lock is taken");
        });
    }
    const auto tx = manager.request();
    tx.use(queue);
    EXPECT_THAT(calls({"ask"}), SizeIs(1));
}

TEST_F(Recovery, ThatWasNotAskedForComesBackToABranchWithNoDecider) {
    queue_store.prepared[{7, 1}] = {{{7, 1}}, {{"a", "left"}}};
    {
        const auto tx = manager.request();
        tx.use(queue);
        EXPECT_THAT(queue_store.prepared, SizeIs(1));
    }
    EXPECT_TRUE(eventually([&] {
        manager.request().use(queue);
        return queue_store.prepared.empty();
    }));
}

TEST_F(Recovery, AWaiterThatHoldsUpOthersGivesWayToABusyDecider) {
    use_all();
    leave_prepared(false);
    docs_store.awaited = true;
    std::function<void()> stay_busy = [&] {
        if (docs_store.context->status() == Status::active) {
            db_store.on("ask", stay_busy);
            throw Timeout("its lock is taken");
        }
    };
    db_store.on("ask", stay_busy);
    EXPECT_THROW(manager.run([&](Transaction& tx) {
        tx.use(docs).set("b");
        tx.use(queue).set("a");
    }),
                 Conflict);
    EXPECT_THAT(queue_store.prepared, IsEmpty());
}

TEST_F(Recovery, AWaiterAsksAtGrowingIntervals) {
    use_all();
    leave_prepared(false, Identity{42});
    queue_store.lock_timeout = 600;
    const auto tx = manager.request();
    EXPECT_THROW(tx.use(queue).set("a"), InDoubt);
    // Each question reads the identities of both deciders, after 10, 20, 40 ms and so on.
    EXPECT_LE(calls({"stored_identity"}).size(), 2 * 8);
}

}  // namespace
}  // namespace jtx::test
