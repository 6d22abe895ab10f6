#include <gtest/gtest.h>

#include "support/postgres_server.hpp"
#include "support/redis_server.hpp"

namespace jtx::test {
namespace {

TEST(Release, AProgramWrittenFor02StillWorks) {
    const TempDir folder;
    const RedisServer redis;
    const PostgresServer postgres;
    const std::vector<std::string> command{JTX_INTERFACE_0_2, folder.path(), redis.url(),
                                           postgres.url()};
    EXPECT_EQ(ChildProcess(command).wait(), 0);
}

}  // namespace
}  // namespace jtx::test
