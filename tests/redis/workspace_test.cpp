// The cost of a read does not grow with the writes before it, however many were rolled back.

#include "workspace/workspace.hpp"

#include <functional>
#include <string>
#include <vector>

#include <gtest/gtest.h>

namespace jtx::test {
namespace {

using detail::redis::Effect;
using detail::redis::KeyView;
using detail::redis::Type;
using detail::redis::Workspace;
using detail::redis::Write;

/// Has every member, and many of them. A view that starts over asks again for all that it has read.
struct CountingStore final : detail::redis::Stored {
    RedisReply read(const detail::redis::Words& /*command*/) override {
        ++reads;
        return {.kind = RedisReply::Kind::text, .integer = 1'000'000, .text = "1"};
    }
    int reads = 0;
};

constexpr int rounds = 300;

/// Each round keeps one write, and rolls back `undone` after a read.
int reads_for(const std::function<Write(int)>& kept, const std::vector<Write>& undone,
              const std::function<void(Workspace&)>& read) {
    CountingStore store;
    Workspace workspace(store, {});
    for (int round = 0; round < rounds; ++round) {
        workspace.add(kept(round));
        read(workspace);
        const auto savepoint = workspace.write_count();
        for (const auto& write : undone) {
            workspace.add(write);
        }
        read(workspace);
        workspace.truncate(savepoint);
    }
    return store.reads;
}

TEST(Savepoints, CostTheSameHoweverManyWritesCameBefore) {
    const Write del{Effect::replace, Type::none, {"DEL", "k"}};
    const Write pop{Effect::pop_front, Type::list, {"LREM", "k", "1", "1"}};
    const Write trim{Effect::trim, Type::list, {"LTRIM", "k", "0", "0"}};
    const auto pops = [&](int) { return Write(pop); };
    const auto removal = [](int round) {
        return Write{Effect::remove, Type::hash, {"HDEL", "k", std::to_string(round)}};
    };
    const auto llen = [](Workspace& workspace) {
        workspace.view("k", [](KeyView& view) { return view.list().size(); });
    };
    const auto hlen = [](Workspace& workspace) {
        workspace.view("k", [](KeyView& view) { return view.members(Type::hash).size(); });
    };
    const auto ttl = [](Workspace& workspace) { workspace.expiry("k"); };

    constexpr int linear = 8 * rounds;
    for (const auto& undone : {std::vector{pop}, {trim, pop}, {pop, del}}) {
        EXPECT_LE(reads_for(pops, undone, llen), linear);
        EXPECT_LE(reads_for(pops, undone, ttl), linear);
    }
    for (const auto& undone : {std::vector{removal(-1)}, {removal(-1), del}}) {
        EXPECT_LE(reads_for(removal, undone, hlen), linear);
        EXPECT_LE(reads_for(removal, undone, ttl), linear);
    }
}

}  // namespace
}  // namespace jtx::test
