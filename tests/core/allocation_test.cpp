#include <cstdlib>
#include <new>

#include <gtest/gtest.h>

#include <jtx/jtx.hpp>

namespace {
thread_local std::size_t allocations = 0;
}

void* operator new(std::size_t size) {
    ++allocations;
    if (void* memory = std::malloc(size)) {
        return memory;
    }
    throw std::bad_alloc();
}
void* operator new(std::size_t size, const std::nothrow_t& /*tag*/) noexcept {
    return std::malloc(size);
}
void operator delete(void* memory) noexcept {
    std::free(memory);
}
void operator delete(void* memory, std::size_t /*size*/) noexcept {
    std::free(memory);
}

namespace {

TEST(Allocations, OneForAnEmptyTransactionAndNoneForAJoin) {
    jtx::JtxTransactionManager manager;
    manager.run([](jtx::Transaction&) {});  // The first also sets up what the process keeps.
    const auto before = allocations;
    manager.run([&](jtx::Transaction&) {
        EXPECT_EQ(allocations, before + 1);
        manager.run({.scope = &manager, .name = "joined"}, [](jtx::Transaction&) {});
        manager.request().commit();
    });
    EXPECT_EQ(allocations, before + 1);
}

}  // namespace
