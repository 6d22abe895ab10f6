#include <cstdlib>

#include <gmock/gmock.h>

#include <jtx/sqlite.hpp>

#include "support/redis_server.hpp"

namespace jtx::test {
namespace {

using testing::AllOf;
using testing::ElementsAre;
using testing::EndsWith;
using testing::HasSubstr;
using testing::IsEmpty;

struct Programs : testing::Test {
    Programs() {
        std::filesystem::current_path(folder.path());
        unsetenv("JTX_REDIS_URL");
    }
    ~Programs() override { std::filesystem::current_path("/"); }

    std::string output_of(const char* program) const {
        std::filesystem::remove(folder / "output");
        EXPECT_EQ(ChildProcess(std::vector<std::string>{program}, folder / "output").wait(), 0);
        return read_file(folder / "output").value_or("");
    }

    TempDir folder;
};

TEST_F(Programs, TheReadmesExamplePlacesAnOrder) {
    const RedisServer redis;
    setenv("JTX_REDIS_URL", redis.url().c_str(), 1);
    output_of(JTX_MANUAL_README_1);
    output_of(JTX_MANUAL_README_1);
    EXPECT_EQ(SQLite::Database("shop.db").execAndGet("SELECT count(*) FROM orders").getInt(), 2);
    EXPECT_THAT(read_file("invoices/2.json").value_or(""), HasSubstr("tea"));
    EXPECT_THAT(redis.list("to-ship"), ElementsAre("1", "2"));
}

TEST_F(Programs, TheTutorialsNotebookSurvivesItsKill) {
    const auto run = [&](const std::vector<std::string>& command) {
        return ChildProcess(command).wait();
    };
    EXPECT_EQ(run({JTX_MANUAL_TUTORIAL_1, "Buy tea"}), 0);
    EXPECT_NE(run({JTX_MANUAL_TUTORIAL_1, "Call Ada", "--die"}), 0);
    EXPECT_FALSE(read_file("notebook/notes/2.txt"));
    EXPECT_EQ(output_of(JTX_MANUAL_TUTORIAL_1), "1: Buy tea\n2: Call Ada\n");
}

TEST_F(Programs, ACancelledCoroutineUndoesOnlyItsOwnWork) {
    EXPECT_EQ(output_of(JTX_COROUTINES),
              "the piano was cancelled\nrows: cocoa tea\ninvoices: cocoa.txt tea.txt\n");
}

TEST_F(Programs, TheQuickstartCommitsRollsBackAndRecovers) {
    const std::string whole = "rows:     1=tea 2=cocoa\n   invoices: 1.json 2.json\n";
    EXPECT_THAT(output_of(JTX_QUICKSTART),
                AllOf(HasSubstr("declined.\n   rows:     1=tea\n   invoices: 1.json\n"),
                      HasSubstr("Its invoice is missing"), EndsWith(whole)));

    const RedisServer redis;
    setenv("JTX_REDIS_URL", redis.url().c_str(), 1);
    EXPECT_THAT(output_of(JTX_QUICKSTART), EndsWith(whole + "   jobs:     1 2\n"));
    EXPECT_THAT(redis.texts({"KEYS", "*to-ship"}), IsEmpty());
}

TEST_F(Programs, TheSingleFileExamplesShowWhatTheySay) {
    EXPECT_THAT(output_of(JTX_PROPAGATION),
                AllOf(HasSubstr("mandatory      refused  same\n"), HasSubstr("skipped red"),
                      EndsWith("3 tags imported\n")));
    EXPECT_EQ(output_of(JTX_SCOPES),
              "its own method joins\nanother object's method opens a transaction\n");
    EXPECT_EQ(output_of(JTX_OWN_RESOURCE), "sent: Your order has shipped.\n");
}

}  // namespace
}  // namespace jtx::test
