#include <cstdlib>
#include <new>
#include <optional>

#include <gtest/gtest.h>

#include "support/json_text.hpp"

namespace {

// Once it has reached 0, every allocation fails.
std::optional<long> allocations_left;

}  // namespace

void* operator new(std::size_t size) {
    void* memory = allocations_left && --*allocations_left < 0 ? nullptr : std::malloc(size);
    return memory != nullptr ? memory : throw std::bad_alloc();
}

void operator delete(void* memory) noexcept {
    std::free(memory);
}

void operator delete(void* memory, std::size_t /*size*/) noexcept {
    std::free(memory);
}

namespace jtx::test {
namespace {

TEST(JsonText, ThrowsWhereverMemoryRunsOut) {
    constexpr std::string_view text = R"([{"tags": ["a long text that needs memory", [2]],
                                           "tags": {"repeated": [null]}}, [[true]], 1.5])";
    nlohmann::json value;
    long failures = 0;
    for (; value.is_null(); ++failures) {
        allocations_left = failures;
        try {
            value = detail::parse_json_text(text, "a test");
        } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): it is counted
        }
        allocations_left.reset();
    }
    EXPECT_GT(failures, 10);
    EXPECT_EQ(value, nlohmann::json::parse(text));
}

}  // namespace
}  // namespace jtx::test
