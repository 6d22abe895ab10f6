// Takes the place of tls_test.cpp in a build without TLS.

#include "redis_test.hpp"

namespace jtx::test {
namespace {

TEST(Tls, IsRefusedWithTheOptionThatItNeeds) {
    EXPECT_THAT(message_of<UsageError>([] { const Redis redis({.url = "rediss://localhost"}); }),
                HasSubstr("JTX_WITH_TLS"));
}

}  // namespace
}  // namespace jtx::test
