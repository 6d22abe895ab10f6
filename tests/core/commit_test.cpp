#include <sstream>
#include <thread>

#include <gmock/gmock.h>

#include "support/child_process.hpp"
#include "support/fake_resource.hpp"
#include "support/platform/sleep.hpp"

namespace jtx::test {
namespace {

using namespace std::chrono_literals;
using testing::AllOf;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;

Outcome write_to(FakeWorld& world, const std::vector<Handle<Fake>>& resources, Mode mode = {}) {
    auto tx = world.manager.request(std::move(mode));
    for (const auto& resource : resources) {
        tx.use(resource).set("a");
    }
    return tx.commit();
}

struct Commit : testing::Test, FakeWorld {
    Outcome write_all(Mode mode = {}) {
        return write_to(*this, {queue, docs, db}, std::move(mode));
    }

    void expect_nothing_left() {
        for (const auto* store : {&db_store, &docs_store, &queue_store}) {
            EXPECT_THAT(store->data, IsEmpty());
            EXPECT_THAT(store->prepared, IsEmpty());
            EXPECT_THAT(store->decisions, IsEmpty());
        }
    }
};

TEST_F(Commit, OneWriterCommitsDirectlyWhileReadersHoldOn) {
    manager.run([&](Transaction& tx) {
        tx.use(queue).set("a");
        EXPECT_EQ(tx.use(db).get("a"), std::nullopt);
    });
    EXPECT_THAT(calls({"check", "claim", "prepare", "commit", "rollback"}),
                ElementsAre("db.check", "queue.check", "queue.commit", "db.rollback"));
}

TEST_F(Commit, AReaderLearnsWhetherTheWritersCommitted) {
    std::vector<Status> seen;
    const auto block = [&](Transaction& tx) {
        tx.use(db);
        db_store.on("rollback", [&] { seen.push_back(db_store.context->status()); });
        tx.use(queue).set("a");
    };
    manager.run(block);
    queue_store.fail("commit", Conflict("a race"));
    EXPECT_THROW(manager.run(block), Conflict);
    EXPECT_THAT(seen, ElementsAre(Status::committing, Status::rolling_back));
}

TEST_F(Commit, ReadersAloneAreCheckedOnlyFromRepeatableReadOn) {
    const auto read = [&](Transaction& tx) { return tx.use(docs).get("a"); };
    manager.run(read);
    EXPECT_THAT(calls({"check"}), IsEmpty());
    manager.run({.isolation = Isolation::repeatable_read}, read);
    EXPECT_THAT(calls({"check"}), ElementsAre("docs.check"));
}

TEST_F(Commit, SeveralWritersClaimPrepareDecideAndFinish) {
    EXPECT_EQ(to_string(write_all()),
              R"(committed: "db" committed, "docs" committed, "queue" committed)");
    EXPECT_THAT(calls(), ElementsAre("db.claim", "docs.prepare", "queue.prepare", "db.commit",
                                     "docs.finish", "queue.finish"));
    write_to(*this, {queue, docs});
    EXPECT_THAT(calls(), ElementsAre("docs.claim", "queue.prepare", "docs.commit", "queue.finish"));
}

TEST_F(Commit, BorrowsADeciderAndPreparesByIdentity) {
    FakeStore second("second", queue_store.traits, journal);
    second.identity = {1};
    const auto outcome = write_to(*this, {queue, manager.add<Fake>("second", {&second})});
    EXPECT_EQ(outcome.of("db"), std::nullopt);
    EXPECT_THAT(calls(), ElementsAre("db.claim", "second.prepare", "queue.prepare", "db.commit",
                                     "second.finish", "queue.finish"));
    manager.close();
}

TEST_F(Commit, RefusesOneResourceUnderTwoNames) {
    EXPECT_THROW(write_to(*this, {db, queue, manager.add<Fake>("twin", {&queue_store})}),
                 UsageError);
    expect_nothing_left();
}

TEST_F(Commit, AnyFailureBeforeTheDecisionRollsAllBack) {
    const std::vector<std::tuple<FakeStore*, std::string, std::string>> faults{
        {&db_store, "db", "check"},
        {&queue_store, "queue", "check"},
        {&docs_store, "docs", "identify"},
        {&db_store, "db", "claim"},
        {&docs_store, "docs", "prepare"},
        {&queue_store, "queue", "prepare"},
        {&queue_store, "queue", "prepare.done"},
        {&db_store, "db", "commit"}};
    for (const auto& [store, name, step] : faults) {
        SCOPED_TRACE(step);
        store->fail(step, Mishap());
        const auto error = thrown_by<ResourceError>([&] { write_all(); });
        EXPECT_EQ(error.resource(), name);
        EXPECT_THROW(std::rethrow_exception(error.cause()), Mishap);
        expect_nothing_left();
    }
    EXPECT_THAT(reports, IsEmpty());
}

TEST_F(Commit, TheDeadlineAndMarksCountUpToThePointOfNoReturn) {
    const auto outlast = [&] { detail::sleep_until(db_store.context->deadline()); };
    queue_store.on("prepare.done", outlast);
    EXPECT_THROW(write_all({.timeout = 300ms}), Timeout);
    queue_store.on("prepare.done", [&] { manager.current()->set_rollback_only(); });
    EXPECT_THROW(write_all(), RolledBack);
    expect_nothing_left();

    db_store.on("commit.done", [&] {
        EXPECT_THROW(manager.current()->set_rollback_only(), UsageError);
        outlast();
    });
    queue_store.on("finish", [&] { EXPECT_EQ(queue_store.context->deadline(), no_deadline); });
    EXPECT_EQ(write_all({.timeout = 1s}).status, Status::committed);
}

TEST_F(Commit, AResourceThatIsDownAfterTheDecisionIsPendingWithThoseAfterIt) {
    docs_store.fail("finish", Mishap());
    const auto outcome = write_all();
    EXPECT_EQ(outcome.status, Status::committed);
    EXPECT_EQ(outcome.of("docs"), BranchState::pending);
    EXPECT_EQ(outcome.of("queue"), BranchState::pending);
    EXPECT_THAT(queue_store.data, IsEmpty());
    EXPECT_THAT(reports, ElementsAre(AllOf(HasSubstr("\"docs\""), HasSubstr("a mishap")),
                                     HasSubstr("\"queue\"")));
    calls();
    manager.run([](Transaction&) {});
    EXPECT_THAT(calls(), ElementsAre("docs.finish", "queue.finish"));
    EXPECT_TRUE(queue_store.data.contains("a"));
}

TEST_F(Commit, ADeciderThatIsPendingHoldsTheOthersBack) {
    docs_store.fail("commit.done", Pending("a rename keeps failing"));
    const auto outcome = write_to(*this, {docs, queue});
    EXPECT_EQ(outcome.status, Status::committed);
    EXPECT_EQ(outcome.of("queue"), BranchState::pending);
}

TEST_F(Commit, ADeciderWithNoClearAnswerIsAsked) {
    db_store.fail("commit", OutcomeUnknown("no reply"));
    EXPECT_THROW(write_all(), ResourceError);
    expect_nothing_left();

    db_store.fail("commit.done", OutcomeUnknown("no reply"));
    EXPECT_EQ(write_all().of("db"), BranchState::committed);
    EXPECT_TRUE(queue_store.data.contains("a"));
}

TEST_F(Commit, ARecordThatRecoverySweptBeforeTheAskingIsNotTakenForARollback) {
    db_store.fail("commit.done", OutcomeUnknown("no reply"));
    db_store.on("ask", [&] { manager.recover(); });
    EXPECT_EQ(write_all().of("queue"), BranchState::committed);

    db_store.fail("commit.done", OutcomeUnknown("no reply"));
    db_store.on("ask", [&] {
        manager.recover();
        docs_store.endings.clear();
        queue_store.endings.clear();
    });
    EXPECT_THROW(write_all(), OutcomeUnknown);
}

TEST_F(Commit, ADeciderThatCannotBeAskedLeavesTheBranchesPrepared) {
    db_store.fail("commit.done", OutcomeUnknown("no reply"));
    db_store.fail("ask", Mishap());
    const auto error = thrown_by<OutcomeUnknown>([&] { write_all(); });
    EXPECT_EQ(error.outcome().of("queue"), BranchState::unknown);
    EXPECT_EQ(queue_store.prepared.size(), 1);
    EXPECT_EQ(manager.recover().committed.size(), 2);
}

TEST_F(Commit, ABranchThatVanishedIsAnUnknownOutcome) {
    db_store.on("commit", [&] { queue_store.prepared.clear(); });
    const auto error = thrown_by<OutcomeUnknown>([&] { write_all(); });
    EXPECT_EQ(error.outcome().of("docs"), BranchState::committed);
    EXPECT_EQ(error.resource(), "queue");
}

TEST_F(Commit, WritersThatCannotPrepareCanCommitInPart) {
    std::vector<std::string> hooks;
    plain_store.fail("commit", Conflict("too late to retry"));
    const auto error = thrown_by<PartialCommit>([&] {
        manager.run({.attempts = 3}, [&](Transaction& tx) {
            tx.use(plain).set("a");
            tx.use(db).set("a");
            tx.after_commit([&] { hooks.emplace_back("commit"); });
            tx.after_rollback([&] { hooks.emplace_back("rollback"); });
            tx.after_completion(
                [&](const Outcome& end) { hooks.emplace_back(to_string(end.status)); });
        });
    });
    EXPECT_EQ(error.outcome().of("db"), BranchState::committed);
    EXPECT_EQ(error.outcome().of("plain"), BranchState::failed);
    EXPECT_THAT(error.what(), AllOf(HasSubstr("\"db\""), HasSubstr("\"plain\"")));
    EXPECT_THAT(hooks, ElementsAre("unknown"));
}

TEST_F(Commit, ThoseThatCanPrepareDoSoBesideThoseThatCannot) {
    write_to(*this, {plain, queue});
    EXPECT_THAT(calls(), ElementsAre("queue.prepare", "plain.commit", "queue.finish"));
    write_to(*this, {plain, queue, db});
    EXPECT_THAT(calls(), ElementsAre("db.claim", "queue.prepare", "plain.commit", "db.commit",
                                     "queue.finish"));
}

TEST_F(Commit, AFailingWriterThatCannotPrepareStopsOneThatKeepsDecisions) {
    plain_store.fail("commit", Mishap());
    EXPECT_THROW(write_to(*this, {docs, plain}), ResourceError);
    expect_nothing_left();
}

TEST_F(Commit, AnObstacleToPreparingIsReportedOnce) {
    queue_store.obstacle = "a server setting";
    write_to(*this, {db, queue});
    write_to(*this, {db, queue});
    EXPECT_THAT(reports, ElementsAre(HasSubstr("a server setting")));
}

TEST(Atomicity, RequiredRefusesBeforeAnythingCommits) {
    FakeWorld world({.atomicity = Atomicity::required});
    EXPECT_THROW(write_to(world, {world.db, world.plain}), UsageError);
    EXPECT_THROW(write_to(world, {world.docs, world.plain}), UsageError);
    EXPECT_THAT(world.calls({"commit", "prepare"}), IsEmpty());
    EXPECT_EQ(write_to(world, {world.db, world.queue}).status, Status::committed);
}

TEST(Atomicity, NoneStoresNothingOfItsOwn) {
    FakeWorld world({.atomicity = Atomicity::none});
    write_to(world, {world.queue, world.docs, world.db});
    EXPECT_THAT(world.calls({"identify", "claim", "prepare", "commit"}),
                ElementsAre("db.commit", "docs.commit", "queue.commit"));
}

TEST_F(Commit, AFailingRollbackIsReportedAndStopsNothing) {
    docs_store.fail("rollback", ResourceError("the disk is gone"));
    const auto block = [&](Transaction& tx) {
        for (const auto& resource : {db, docs, queue}) {
            tx.use(resource).set("a");
        }
        throw Mishap();
    };
    EXPECT_THROW(manager.run(block), Mishap);
    EXPECT_THAT(calls(), ElementsAre("queue.rollback", "docs.rollback", "db.rollback"));
    EXPECT_THAT(reports, ElementsAre(AllOf(HasSubstr("\"docs\""), HasSubstr("the disk is gone"))));
}

TEST_F(Commit, RecordsAreForgottenInBatchesAfterAFlush) {
    for (int round = 0; round < 63; ++round) {
        write_all();
    }
    EXPECT_THAT(calls({"flush", "forget"}), IsEmpty());
    // The decider is not kept locked during the flushes.
    write_all();
    EXPECT_THAT(calls({"flush", "commit"}), ElementsAre("db.commit", "docs.flush", "queue.flush"));
    queue_store.fail("prepare", Mishap());
    EXPECT_THROW(write_all(), ResourceError);
    EXPECT_EQ(db_store.decisions.size(), 64);
    write_all();
    EXPECT_THAT(calls({"flush", "forget"}), IsEmpty());
    EXPECT_EQ(db_store.decisions.size(), 1);
    manager.close();
    EXPECT_THAT(db_store.decisions, IsEmpty());
}

TEST_F(Commit, ARecordStaysWhileItsBranchesCannotBeMadeDurable) {
    write_all();
    docs_store.fail("flush", Mishap());
    manager.close();
    EXPECT_EQ(db_store.decisions.size(), 1);
}

TEST(Observer, SeesEachStep) {
    std::vector<std::string> events;
    const Counters counters;
    FakeWorld world({.observer = [&](const Event& event) {
        counters(event);
        events.push_back(std::string(event.depth, ' ') + std::string(to_string(event.kind)) + ":" +
                         std::string(event.resource.empty() ? event.name : event.resource));
    }});
    world.db_store.fail("begin", Conflict("a race"));
    world.manager.run({.attempts = 2, .scope = "s", .name = "order"}, [&](Transaction& tx) {
        tx.use(world.db).set("a");
        world.manager.run({.name = "job"}, [&](Transaction& in) { in.use(world.queue).set("a"); });
        world.manager.run({.propagation = Propagation::never, .scope = "s"}, [](Transaction&) {});
    });
    EXPECT_THAT(events, ElementsAre("request:order", "rollback:order", "retry:order",
                                    "request:order", "begin:db", " join:job", " begin:queue",
                                    " ignored_by_scope:", "claim:db", "prepare:queue", "commit:db",
                                    "commit:queue", "commit:order"));
    EXPECT_EQ(counters.requests(EventKind::commit), 1);
    EXPECT_EQ(counters.branches(EventKind::commit), 2);
}

TEST(Observer, ThatThrowsChangesNothing) {
    FakeWorld world({.observer = [](const Event&) { throw Mishap(); }});
    EXPECT_EQ(write_to(world, {world.db, world.queue}).status, Status::committed);
    EXPECT_THAT(world.reports, testing::Contains(HasSubstr("the observer threw")));
}

TEST(Observer, WritesEscapedJsonLines) {
    std::ostringstream out;
    json_lines(out)({EventKind::begin, {1, 2}, "a \"b\"\n\xff", "db", {}, 5ns, 1});
    EXPECT_EQ(
        out.str(),
        R"({"event":"begin","transaction":"00000000000000010000000000000002",)"
        R"("name":"a \"b\"\u000a\u00ff","resource":"db","detail":"","duration_ns":5,"depth":1})"
        "\n");
}

TEST(Observer, TheTraceIsSwitchedOnByTheEnvironment) {
    set_environment("JTX_TRACE", "1");
    FakeWorld world;
    set_environment("JTX_TRACE", std::nullopt);
    testing::internal::CaptureStderr();
    write_to(world, {world.db}, {.name = "order"});
    EXPECT_THAT(testing::internal::GetCapturedStderr(),
                AllOf(HasSubstr(" request \"order\" required"), HasSubstr("   begin \"db\"")));
}

TEST_F(Commit, AReplicaIsNotBorrowedToDecide) {
    FakeStore other_store{"other", queue_store.traits, journal};
    const auto other = manager.add<Fake>("other", {&other_store});
    manager.run([&](Transaction& tx) {
        tx.use(queue).set("a");
        tx.use(other).set("a");
        db_store.fail("identify", ReadOnly("a standby"));
    });
    EXPECT_THAT(calls({"claim"}), ElementsAre("docs.claim"));
    manager.close();
}

}  // namespace
}  // namespace jtx::test
