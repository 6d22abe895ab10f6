// Which server answers for a decision: through restarts, clones and failovers.

#include "shop.hpp"

namespace jtx::test {
namespace {

class Identities : public Prepared {
protected:
    static std::optional<std::string> identity_of(const RedisServer& one) {
        return one.text({"HGET", "jtx:state", "identity"});
    }

    /// A program that shares the database, but uses the clone, starts while a job is pending.
    void expect_no_job_lost_to(const std::string& clone_url) {
        const auto jobs = static_cast<int>(server.integer({"LLEN", "jobs"}));
        die(After::decision);
        auto neighbour = open(clone_url);
        neighbour.manager.recover();
        neighbour.order();
        neighbour.manager.recover();
        auto shop = open();
        EXPECT_EQ(shop.decisions(), 0);
        expect_settled(jobs + 1);

        const auto clone = shop.manager.add<Redis>("clone", {.url = clone_url});
        shop.manager.run([&](Transaction& tx) {
            tx.use(shop.queue).set("both", 1);
            tx.use(clone).set("both", 2);
        });
        EXPECT_EQ(server.get("both"), "1");
    }
};

TEST_F(Identities, AreKeptOnlyWithTheData) {
    auto shop = open();
    shop.order();
    const auto first = identity_of(server);
    server.restart();
    shop.order();
    server.command({"FLUSHALL"});
    shop.order();
    EXPECT_EQ(identity_of(server), first) << "a flushed server is still the same server";

    server.restart_empty();
    shop.order();
    EXPECT_NE(identity_of(server), first);
    expect_settled(1);
}

TEST_F(Identities, SurviveRestartsSoThatNoDecisionIsLeftBehind) {
    for (int jobs = 1; jobs <= 3; ++jobs) {
        die(After::decision);
        server.restart();
        EXPECT_EQ(open().decisions(), 0);
        expect_settled(jobs);
    }
}

TEST_F(Identities, AreTheSameUnderEveryUrlOfAServer) {
    const RedisProxy proxy(server);
    open().order();
    const auto first = identity_of(server);
    server.restart();
    die(After::decision);
    auto indirect = open(proxy.url());
    EXPECT_EQ(indirect.decisions(), 0);
    indirect.order();
    EXPECT_EQ(identity_of(server), first);
}

TEST_F(Identities, DoNotPassToAServerThatWasClonedFromADump) {
    open().order();
    RedisServer clone;
    clone.restart_as_clone_of(server);
    ASSERT_EQ(identity_of(clone), identity_of(server));
    expect_no_job_lost_to(clone.url());
}

TEST_F(Identities, DoNotPassToAnotherDatabase) {
    open().order();
    server.command({"COPY", "jtx:state", "jtx:state", "DB", "1"});
    expect_no_job_lost_to(server.url() + "?db=1");
}

TEST_F(Identities, OfClonesInTheFirstFormatPartAtTheFirstCommit) {
    server.command({"HSET", "jtx:state", "format", "1", "identity", "0123456789abcdef"});
    RedisServer clone;
    clone.restart_as_clone_of(server);
    expect_no_job_lost_to(clone.url());
}

TEST_F(Identities, TellACloneForAUserWhoMayNotAskAboutTheServer) {
    const std::vector<std::string> user{"--user", "ann",   "on",      ">pw",     "~*",
                                        "+@all",  "-info", "-client", "-script", "-config"};
    const RedisServer original(user);
    RedisServer clone(user);
    const std::string login = "?user=ann&password=pw";
    open(original.url() + login).order();
    const auto first = identity_of(original);
    clone.restart_as_clone_of(original);
    const RedisProxy proxy(original);
    for (const auto& url : {original.url(), proxy.url(), clone.url()}) {
        open(url + login).order();
    }
    EXPECT_EQ(identity_of(original), first);
    EXPECT_NE(identity_of(clone), first);
}

TEST_F(Identities, LetACloneFinishTheBranchesThatCameWithIt) {
    die(After::decision);
    RedisServer clone;
    clone.restart_as_clone_of(server);
    auto neighbour = open(clone.url());
    neighbour.manager.recover();
    EXPECT_THAT(clone.list("jobs"), ElementsAre("job"));
    EXPECT_EQ(neighbour.decisions(), 1) << "the original still needs it";
    EXPECT_EQ(open().decisions(), 0);
    expect_settled(1);

    Redis redis({.url = clone.url()});
    const auto original = Identity::parse(identity_of(server).value()).value();
    EXPECT_THAT(static_cast<Resource&>(redis).former_identities(no_deadline),
                ElementsAre(original));
    neighbour.order();
    EXPECT_THAT(static_cast<Resource&>(redis).former_identities(no_deadline),
                ElementsAre(original));
}

TEST_F(Identities, KeepABranchOffAServerThatTheDecisionDoesNotName) {
    RedisServer clone;
    const auto link = folder / "redis.sock";
    fs::create_symlink(server.socket(), link);
    const auto move_to_clone = [&] {
        clone.restart_as_clone_of(server);
        fs::remove(link);
        fs::create_symlink(clone.socket(), link);
        server.command({"CLIENT", "KILL", "TYPE", "normal"});
    };
    auto shop = open("unix://" + link.string());
    shop.order();
    shop.once(After::claim, move_to_clone);
    EXPECT_THROW(shop.order(), Conflict);
    shop.order();
    EXPECT_NE(identity_of(clone), identity_of(server));

    // Before the claim, or with the same data at the same address, it does no harm.
    shop.once(After::claim, [&] { clone.restart(); });
    shop.order();
    shop.order([&](const auto& redis) {
        Shop::enqueue(redis);
        clone.restart_empty();
    });
    EXPECT_EQ(shop.orders(), 4);
    EXPECT_THAT(clone.list("jobs"), ElementsAre("job"));
}

TEST_F(Identities, LetACommitFollowAPrimaryThatHasBecomeAReplica) {
    RedisServer successor;
    const auto link = folder / "redis.sock";
    fs::create_symlink(server.socket(), link);
    auto shop = open("unix://" + link.string());
    shop.order();
    shop.once(After::claim, [&] {
        successor.restart_as_clone_of(server);
        server.command({"REPLICAOF", "127.0.0.1", free_port()});
        fs::remove(link);
        fs::create_symlink(successor.socket(), link);
        Redis redis({.url = successor.url()});
        static_cast<Resource&>(redis).identify(no_deadline);
    });
    shop.order();
    shop.order();
    EXPECT_EQ(successor.get("count"), "3");
}

TEST_F(Identities, ThatWereRenewedAreNoLongerUsedByRunningPrograms) {
    auto shop = open();
    shop.order();
    Redis redis({.url = server.url()});
    Resource& resource = redis;
    const auto old = resource.identify(no_deadline);
    const auto fresh = resource.renew_identity(no_deadline);
    EXPECT_NE(fresh, old);
    EXPECT_EQ(resource.identify(no_deadline), fresh);
    EXPECT_THAT(resource.former_identities(no_deadline), ElementsAre(old));

    EXPECT_THROW(shop.order(), Conflict);
    shop.order();
    EXPECT_EQ(identity_of(server), to_string(fresh));
    expect_settled(2);

    for (int i = 0; i < 20; ++i) {
        resource.renew_identity(no_deadline);
    }
    EXPECT_EQ(resource.former_identities(no_deadline).size(), 16);
}

}  // namespace
}  // namespace jtx::test
