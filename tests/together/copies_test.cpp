#include <filesystem>

#include "shop.hpp"

// A data folder that is copied whole after a crash.

namespace jtx::test {
namespace {

using testing::IsEmpty;
using testing::SizeIs;

struct Copies : Together {
    /// Opens a copy of the database and the root, beside the same Redis.
    [[nodiscard]] Shop open_copy() const {
        std::filesystem::copy(folder.path(), elsewhere.path(),
                              std::filesystem::copy_options::recursive);
        return {elsewhere / "shop.db", elsewhere / "invoices", redis.url()};
    }

    TempDir elsewhere;
};

TEST_F(Copies, FinishWhatWasDecided) {
    die_when(EventKind::commit, "db");
    auto copy = open_copy();
    EXPECT_THAT(copy.manager.recover().in_doubt, IsEmpty());
    EXPECT_TRUE(exists(elsewhere / "invoices/1.json"));
    shop.manager.recover();
    expect_orders(shop, 1);
}

TEST_F(Copies, DeliverAJobWhoseFileWasInPlaceAlready) {
    die_when(EventKind::commit, "docs");
    auto copy = open_copy();
    EXPECT_THAT(copy.manager.recover().in_doubt, IsEmpty());
    EXPECT_THAT(redis.list("to-ship"), SizeIs(1));
}

TEST_F(Copies, RollBackTheirOwnFilesAndLeaveTheSharedJobToTheOriginal) {
    die_when(EventKind::prepare, "queue");
    auto copy = open_copy();
    const auto report = copy.manager.recover();
    ASSERT_THAT(report.rolled_back, SizeIs(1));
    EXPECT_EQ(report.rolled_back[0].resource, "docs");
    ASSERT_THAT(report.in_doubt, SizeIs(1));
    EXPECT_EQ(report.in_doubt[0].resource, "queue");
    shop.manager.recover();
    expect_orders(shop, 0);
}

TEST_F(Copies, EveryResourceTakesANewIdentityOnceRecoveryIsDone) {
    die_when(EventKind::commit, "db");
    EXPECT_THROW(shop.manager.renew_identity("db"), UsageError);
    shop.manager.recover();
    for (const char* name : {"db", "docs", "queue"}) {
        const auto first = shop.manager.renew_identity(name);
        EXPECT_NE(shop.manager.renew_identity(name), first) << name;
    }
    shop.manager.close();
    die_when(EventKind::commit, "db");
    auto restarted = open();
    EXPECT_THAT(restarted.manager.recover().committed, SizeIs(2));
    expect_orders(restarted, 2);
}

}  // namespace
}  // namespace jtx::test
