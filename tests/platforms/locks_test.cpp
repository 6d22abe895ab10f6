#include "locks_test.hpp"

#include <thread>

namespace jtx::test {
namespace {

constexpr auto exclusive = detail::ByteLocks::Kind::exclusive;
constexpr std::uint64_t far_byte = (std::uint64_t{1} << 61U) + 5;

const Role lock_holder("lock", [](const fs::path& folder) {
    hold_a_lock(&detail::ByteLocks::on_file, folder);
});

TEST(Locks, BelongToTheirObjectAndEndWithTheirProcess) {
    check_locks(&detail::ByteLocks::on_file, lock_holder);
}

}  // namespace

void hold_a_lock(const OpenLocks& open, const fs::path& folder) {
    const auto locks = open(folder / "lock");
    ASSERT_TRUE(locks->try_lock(far_byte, 1, exclusive));
    open(folder / "lock").reset();
    write_file(folder / "held", "");
    std::this_thread::sleep_for(1h);
}

void check_locks(const OpenLocks& open, const Role& holder) {
    const TempDir folder;
    EXPECT_EQ(open(folder / "lock"), nullptr);
    write_file(folder / "lock", "");
    auto one = open(folder / "lock");
    const auto other = open(folder / "lock");

    ASSERT_TRUE(one->try_lock(0, 1, exclusive) && one->try_lock(1, 1, exclusive));
    EXPECT_FALSE(one->locked_by_another(0, 1));
    EXPECT_FALSE(other->try_lock(0, 1, exclusive));
    one->unlock(0, 1);
    EXPECT_TRUE(other->try_lock(0, 1, exclusive));
    EXPECT_TRUE(other->locked_by_another(1, 1));
    one.reset();
    EXPECT_FALSE(other->locked_by_another(1, 1));

    const auto process = holder.start(folder.path());
    ASSERT_TRUE(eventually([&] { return fs::exists(folder / "held"); }));
    EXPECT_TRUE(other->locked_by_another(far_byte, 1));
    EXPECT_FALSE(other->try_lock(far_byte, 1, exclusive));
    EXPECT_TRUE(other->try_lock(5, 1, exclusive)) << "offsets must not be cut to 32 bits";
    process->kill();
    EXPECT_TRUE(eventually([&] { return other->try_lock(far_byte, 1, exclusive); }));
}

}  // namespace jtx::test
