#include <functional>
#include <regex>
#include <string>
#include <vector>

#include <gmock/gmock.h>

#include "support/fake_resource.hpp"

// What an error or a warning says about the stored data must match the stored data.

namespace jtx::test {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::Not;

bool says_nothing_is_stored(const std::string& text) {
    static const std::regex words("committed nothing|Nothing was committed|and retry|try again");
    return std::regex_search(text, words);
}

std::vector<std::string> texts_with_causes(const std::exception_ptr& exception) {
    try {
        std::rethrow_exception(exception);
    } catch (const Error& error) {
        auto texts = error.cause() ? texts_with_causes(error.cause()) : std::vector<std::string>{};
        texts.emplace_back(error.what());
        return texts;
    }
}

// A new error of each kind that promises that its call had no effect.
std::vector<std::function<void()>> failures_without_effect() {
    return {
        [] { throw UsageError("it failed"); },   [] { throw PropagationError("it failed"); },
        [] { throw ReadOnly("it failed"); },     [] { throw Timeout("it failed"); },
        [] { throw SelfDeadlock("it failed"); }, [] { throw RolledBack("a test", "it failed"); },
        [] { throw Conflict("it failed"); },     [] { throw InDoubt("it failed", {}); },
        [] { throw ResourceError("it failed"); }};
}

// Writes to every fake but `plain`, and to that too if the commit is not to be atomic.
void expect_true_words(FakeStore FakeWorld::* store, const std::string& step,
                       const std::function<void()>& failure, bool atomic) {
    SCOPED_TRACE(step + (atomic ? ", atomic" : ", not atomic"));
    FakeWorld world;
    (world.*store).on(step, failure);
    std::vector<std::string> thrown;
    try {
        world.manager.run([&](Transaction& tx) {
            for (const auto& resource : {world.db, world.docs, world.queue}) {
                tx.use(resource).set("a");
            }
            atomic ? void(tx.use(world.plain).get("a")) : tx.use(world.plain).set("a");
        });
    } catch (const Error&) {
        thrown = texts_with_causes(std::current_exception());
    }
    if (world.db_store.data.empty() && world.plain_store.data.empty()) {
        ASSERT_FALSE(thrown.empty());
        EXPECT_TRUE(says_nothing_is_stored(thrown.back())) << thrown.back();
        return;
    }
    thrown.insert(thrown.end(), world.reports.begin(), world.reports.end());
    for (const auto& text : thrown) {
        EXPECT_FALSE(says_nothing_is_stored(text)) << text;
    }
}

TEST(Messages, MatchWhatIsStoredWhicheverStepFailsWithWhicheverError) {
    for (const auto& failure : failures_without_effect()) {
        for (const auto store : {&FakeWorld::db_store, &FakeWorld::docs_store,
                                 &FakeWorld::queue_store, &FakeWorld::plain_store}) {
            for (const char* step :
                 {"begin", "set", "check", "claim", "prepare", "commit", "finish", "rollback"}) {
                expect_true_words(store, step, failure, true);
                expect_true_words(store, step, failure, false);
            }
        }
    }
}

TEST(Messages, OutsideATransactionSpeakOnlyOfTheirOwnCall) {
    for (const auto& failure : failures_without_effect()) {
        FakeWorld world;
        world.manager.run({.propagation = Propagation::never}, [&](Transaction& tx) {
            tx.use(world.db).set("earlier");
            world.db_store.on("set", failure);
            try {
                tx.use(world.db).set("later");  // A Conflict is tried again, and passes.
            } catch (const Error& error) {
                EXPECT_THAT(error.what(), HasSubstr("the calls before it stay committed"));
                EXPECT_EQ(world.db_store.data.size(), 1);
            }
        });
    }
}

TEST(Messages, OfAWarningSayHowTheTransactionEnded) {
    FakeWorld world;
    world.manager.run([&](Transaction& tx) {
        tx.use(world.db).set("a");
        world.db_store.context->report(ResourceError("a setting is weak"));
        tx.use(world.plain);
        world.plain_store.fail("rollback", Mishap());
    });
    EXPECT_THAT(world.reports, ElementsAre(testing::EndsWith("a setting is weak"),
                                           testing::EndsWith("It is committed.")));
}

TEST(Messages, AdviseNestingOnlyWhereItWouldHaveHelped) {
    FakeWorld world;
    const auto text_after = [&](const std::function<void(Transaction&)>& doom) -> std::string {
        auto tx = world.manager.request();
        doom(tx);
        return thrown_by<RolledBack>([&] { tx.commit(); }).what();
    };
    EXPECT_THAT(text_after([&](Transaction& /*tx*/) {
                    EXPECT_THROW(world.manager.run([](Transaction&) { throw Mishap(); }), Mishap);
                }),
                HasSubstr("nested"));
    EXPECT_THAT(text_after([&](Transaction& tx) {
                    tx.use(world.db);
                    world.db_store.context->abandon(std::make_exception_ptr(Mishap()));
                }),
                Not(HasSubstr("nested")));
}

TEST(Messages, OfATimeoutAmongRetriesNameTheConflict) {
    FakeWorld world;
    const auto error = thrown_by<Timeout>([&] {
        world.manager.run({.timeout = std::chrono::milliseconds(5), .attempts = 1'000'000},
                          [](Transaction& /*tx*/) { throw Conflict("the row is busy"); });
    });
    EXPECT_THAT(error.what(), HasSubstr("the row is busy"));
}

}  // namespace
}  // namespace jtx::test
