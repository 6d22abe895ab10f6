#include <array>
#include <set>

#include <gmock/gmock.h>

#include <jtx/xa.hpp>

#include "support/fake_resource.hpp"

namespace jtx::test {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::SizeIs;
using Kind = XaError::Kind;

struct ResourceManager {
    FakeStore steps;
    std::set<Xid> prepared{};
    Vote vote = Vote::prepared;
};

class ScriptedConnection final : public XaResource {
public:
    explicit ScriptedConnection(ResourceManager& owner) : owner_(owner) {}

    void start(const Xid& /*xid*/, Start how) override {
        owner_.steps.step(std::array{"start", "join", "resume"}.at(static_cast<std::size_t>(how)));
    }
    void end(const Xid& /*xid*/, End how) override {
        owner_.steps.step(std::array{"end", "fail", "suspend"}.at(static_cast<std::size_t>(how)));
    }
    Vote prepare(const Xid& xid) override {
        owner_.steps.step("prepare");
        if (owner_.vote == Vote::prepared) {
            owner_.prepared.insert(xid);
        }
        return owner_.vote;
    }
    void commit(const Xid& xid, bool one_phase) override {
        finish(xid, one_phase ? "one_phase" : "commit");
    }
    void rollback(const Xid& xid) override { finish(xid, "rollback"); }
    void forget(const Xid& xid) override { finish(xid, "forget"); }
    std::vector<Xid> recover() override { return {owner_.prepared.begin(), owner_.prepared.end()}; }
    [[nodiscard]] bool is_same_resource_manager(const XaResource& other) const override {
        return &owner_ == &dynamic_cast<const ScriptedConnection&>(other).owner_;
    }

private:
    void finish(const Xid& xid, const std::string& step) {
        owner_.steps.step(step);
        owner_.prepared.erase(xid);
    }
    ResourceManager& owner_;
};

struct XaTest : testing::Test, FakeWorld {
    XaTest() : FakeWorld({.node = "web-1"}) {}
    ~XaTest() override { manager.close(); }

    std::shared_ptr<XaResource> connect() { return std::make_shared<ScriptedConnection>(broker); }
    std::vector<std::string> xa_calls() { return std::exchange(xa_journal, {}); }
    Outcome write_both() {
        auto tx = manager.request();
        tx.use(db).set("a");
        tx.use(xa).enlist(connect());
        return tx.commit();
    }

    std::vector<std::string> xa_journal;
    ResourceManager broker{{"xa", {}, xa_journal}};
    Handle<Xa> xa = manager.add<Xa>("xa", {"broker", [this] { return connect(); }});
};

TEST_F(XaTest, TwoEnlistmentsShareABranchThatCommitsInOnePhaseAlone) {
    manager.run([&](Transaction& tx) {
        const auto first = connect();
        tx.use(xa).enlist(first);
        tx.use(xa).enlist(first);
        tx.use(xa).enlist(connect());
        ResourceManager other{{"other", {}, xa_journal}};
        EXPECT_THROW(tx.use(xa).enlist(std::make_shared<ScriptedConnection>(other)), UsageError);
    });
    EXPECT_THAT(xa_calls(), ElementsAre("xa.start", "xa.join", "xa.end", "xa.end", "xa.one_phase"));
}

TEST_F(XaTest, PreparesBesideAnotherWriterAndMayVoteReadOnly) {
    write_both();
    EXPECT_THAT(xa_calls(), ElementsAre("xa.start", "xa.end", "xa.prepare", "xa.commit"));
    broker.vote = Vote::read_only;
    EXPECT_EQ(write_both().of("xa"), BranchState::committed);
    EXPECT_THAT(xa_calls(), ElementsAre("xa.start", "xa.end", "xa.prepare"));
}

TEST_F(XaTest, DelistingAndSuspendingReachTheConnection) {
    auto tx = manager.request();
    const auto connection = connect();
    const auto branch = tx.use(xa);
    EXPECT_THROW(branch.delist(connection, XaResource::End::success), UsageError);
    branch.enlist(connection);
    manager.resume(manager.suspend());
    manager.request({.propagation = Propagation::requires_new}).commit();
    EXPECT_THAT(xa_calls(),
                ElementsAre("xa.start", "xa.suspend", "xa.resume", "xa.suspend", "xa.resume"));
    for (const auto how : {XaResource::End::suspend, XaResource::End::success}) {
        branch.delist(connection, how);
        branch.enlist(connection);
    }
    branch.delist(connection, XaResource::End::fail);
    EXPECT_THROW(tx.commit(), RolledBack);
    EXPECT_THAT(xa_calls(), ElementsAre("xa.suspend", "xa.resume", "xa.end", "xa.join", "xa.fail",
                                        "xa.rollback"));
}

TEST_F(XaTest, HeuristicsShowInTheOutcomeAndAreForgotten) {
    const auto answer = [&](Kind kind) { broker.steps.fail("commit", XaError(kind, "by hand")); };
    answer(Kind::heuristic_commit);
    EXPECT_THAT(to_string(write_both()), HasSubstr("committed (heuristic commit"));
    answer(Kind::heuristic_rollback);
    EXPECT_EQ(thrown_by<PartialCommit>([&] { write_both(); }).outcome().of("xa"),
              BranchState::rolled_back);
    answer(Kind::heuristic_mixed);
    EXPECT_EQ(thrown_by<PartialCommit>([&] { write_both(); }).outcome().of("xa"),
              BranchState::failed);
    answer(Kind::heuristic_hazard);
    EXPECT_THROW(write_both(), OutcomeUnknown);
    EXPECT_THAT(broker.prepared, IsEmpty());
}

TEST_F(XaTest, AnyOtherCodeLeavesTheBranchToRecovery) {
    constexpr int resource_manager_failed = -7;
    broker.steps.fail("commit", XaError(Kind{resource_manager_failed}, "down"));
    EXPECT_EQ(write_both().of("xa"), BranchState::pending);
    EXPECT_THAT(manager.recover().committed, SizeIs(1));
}

TEST_F(XaTest, AOnePhaseCommitTellsARollbackFromALostAnswer) {
    const auto enlist = [&](Transaction& tx) { tx.use(xa).enlist(connect()); };
    broker.steps.fail("one_phase", XaError(Kind::rolled_back, "a deadlock"));
    EXPECT_THROW(manager.run(enlist), XaError);
    broker.steps.fail("one_phase", Mishap());
    EXPECT_THROW(manager.run(enlist), OutcomeUnknown);
    EXPECT_THROW(manager.run({.propagation = Propagation::never}, enlist), UsageError);
}

TEST_F(XaTest, RecoveryFinishesItsOwnXidsAndIgnoresOthers) {
    const Xid foreign{1, "someone else's", "1"};
    broker.steps.fail("commit", Mishap());
    EXPECT_EQ(write_both().of("xa"), BranchState::pending);
    EXPECT_THAT(broker.prepared.begin()->global_id, testing::EndsWith(":web-1"));
    broker.prepared.insert(foreign);
    const auto listed = manager.in_doubt();
    ASSERT_THAT(listed, SizeIs(1));
    EXPECT_EQ(listed[0].node, "web-1");
    EXPECT_THAT(manager.recover().committed, SizeIs(1));
    EXPECT_THAT(broker.prepared, ElementsAre(foreign));
}

// This Xid is stored: it must stay readable for good.
TEST_F(XaTest, RecoversAnXidOfFormatVersion1AndRefusesANewerOne) {
    using namespace std::string_literals;
    db_store.identity = {2};
    Xid xid{0x6a747831, "00000000000000070000000000000001:web-1",
            "\xb1\x64\x82\x2a\xd1\x6f\xd5\xf4\0\0\0\0\0\0\0\x02"s};
    broker.prepared = {xid};
    EXPECT_THAT(manager.recover().rolled_back, SizeIs(1));
    ++xid.format_id;
    broker.prepared = {xid};
    EXPECT_THAT(manager.recover().in_doubt, SizeIs(1));
    EXPECT_THAT(broker.prepared, SizeIs(1));
}

}  // namespace
}  // namespace jtx::test
