#include "../locks_test.hpp"
#include "support/platform/posix_locks.hpp"

namespace jtx::test {
namespace {

std::unique_ptr<detail::ByteLocks> open_classic(const fs::path& file) {
    return detail::open_classic_locks(file, O_RDWR);
}

const Role classic_holder("classic-lock",
                          [](const fs::path& folder) { hold_a_lock(&open_classic, folder); });

TEST(Locks, ClassicOnesKeepTheSamePromises) {
    check_locks(&open_classic, classic_holder);
}

}  // namespace
}  // namespace jtx::test
