// Random branches are left prepared on the same two keys, and are settled in a random order. The
// server must follow a model throughout, and must never refuse a write that it had prepared.

#include <cstdlib>
#include <deque>
#include <limits>
#include <random>

#include "shop.hpp"

namespace jtx::test {
namespace {

class SharingProperty : public Prepared {
protected:
    enum class Kind { lpush, rpush, lpop, rpop, incrby, overwrite };

    struct Change {
        Kind kind{};
        /// What it pushes, or what it must pop.
        std::string element{};
        std::int64_t amount = 0;
        bool decided = false;
    };

    void play(unsigned seed) {
        SCOPED_TRACE("seed " + std::to_string(seed));
        random_.seed(seed);
        list_ = {"a", "b"};
        // So close to its end, the counter has room for only some of the increments.
        count_ = std::numeric_limits<std::int64_t>::max() - 12;
        server.command({"DEL", "list"});
        server.command({"RPUSH", "list", "a", "b"});
        server.command({"SET", "count", std::to_string(count_)});
        for (int step = 0; step < 30 || !prepared_.empty(); ++step) {
            if (step < 30 && (prepared_.empty() || random_() % 3 != 0)) {
                try_to_prepare(std::to_string(seed) + "-" + std::to_string(step));
            } else {
                settle_one();
            }
            ASSERT_THAT(server.list("list"), testing::ElementsAreArray(list_));
            ASSERT_EQ(server.get("count"), std::to_string(count_));
        }
        EXPECT_EQ(server.held_keys(), 0);
    }

    std::size_t most_prepared = 0;

private:
    static void perform(const Change& change, const Redis::Access& redis) {
        if (change.kind == Kind::lpush) {
            redis.lpush("list", change.element);
        } else if (change.kind == Kind::rpush) {
            redis.rpush("list", change.element);
        } else if (change.kind == Kind::incrby) {
            redis.incrby("count", change.amount);
        } else if (change.kind == Kind::overwrite) {
            redis.set("count", std::stoll(redis.get("count").value()) - 5);
        } else if ((change.kind == Kind::lpop ? redis.lpop("list") : redis.rpop("list")) !=
                   change.element) {
            throw std::logic_error("it popped another element");
        }
    }

    // Each branch has a database of its own, so that only `settle_one` can end it.
    void try_to_prepare(const std::string& name) {
        Change change{static_cast<Kind>(random_() % 6), name, static_cast<int>(random_() % 12) - 3,
                      random_() % 4 != 0};
        if (change.kind == Kind::lpop || change.kind == Kind::rpop) {
            if (list_.empty()) {
                return;
            }
            change.element = change.kind == Kind::lpop ? list_.front() : list_.back();
        }
        ChildProcess child([&] {
            Shop shop(folder / name, {.url = server.url(), .lock_timeout = 0ms});
            shop.once(change.decided ? After::decision : After::prepare, crash);
            try {
                shop.order([&](const Redis::Access& redis) { perform(change, redis); });
            } catch (const ResourceError& error) {
                EXPECT_THAT(error.what(), testing::HasSubstr("overflow"));
            } catch (const Error& error) {
                EXPECT_FALSE(prepared_.empty()) << error.what();
            }
        });
        if (const int result = child.wait(); result == ChildProcess::killed) {
            // An overwrite keeps all others out, so it must come to the same as an increment.
            change.amount = change.kind == Kind::overwrite ? -5 : change.amount;
            prepared_.emplace(name, change);
            most_prepared = std::max(most_prepared, prepared_.size());
        } else {
            EXPECT_EQ(result, 0);
        }
    }

    void settle_one() {
        const auto node = prepared_.extract(std::next(
            prepared_.begin(), static_cast<std::ptrdiff_t>(random_() % prepared_.size())));
        const auto report = Shop(folder / node.key(), {.url = server.url()}).manager.recover();
        EXPECT_THAT(report.failed, testing::IsEmpty());
        const Change& change = node.mapped();
        if (!change.decided) {
            return;
        }
        if (change.kind == Kind::lpush) {
            list_.push_front(change.element);
        } else if (change.kind == Kind::rpush) {
            list_.push_back(change.element);
        } else if (change.kind == Kind::lpop || change.kind == Kind::rpop) {
            EXPECT_EQ(change.kind == Kind::lpop ? list_.front() : list_.back(), change.element);
            EXPECT_EQ(std::erase(list_, change.element), 1);
        } else {
            ASSERT_LE(change.amount, std::numeric_limits<std::int64_t>::max() - count_);
            count_ += change.amount;
        }
    }

    std::mt19937 random_;
    std::deque<std::string> list_;
    std::int64_t count_ = 0;
    std::map<std::string, Change> prepared_;
};

TEST_F(SharingProperty, BranchesThatShareKeysAgreeWithAModel) {
    const char* seeds = std::getenv("JTX_SEEDS");
    for (unsigned seed = 0; seed < std::stoul(seeds != nullptr ? seeds : "3"); ++seed) {
        play(seed);
    }
    EXPECT_GT(most_prepared, 2);
}

}  // namespace
}  // namespace jtx::test
