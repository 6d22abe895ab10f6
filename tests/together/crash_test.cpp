#include <fstream>
#include <random>
#include <set>
#include <sstream>
#include <thread>

#include <gmock/gmock.h>

#include "crash_points.hpp"
#include "sites.hpp"

namespace jtx::test {
namespace {

using namespace std::chrono_literals;
using testing::IsEmpty;

// Reads a counter in each site, writes it back plus one, and logs `tag` beside it.
void count(const Mix& mix, Transaction& tx, const std::string& tag) {
    for (auto* site : mix.used) {
        const auto counter = std::stoi(site->get(tx, "counter").value_or("0"));
        site->set(tx, "counter", std::to_string(counter + 1));
        site->append(tx, "log", tag + " ");
    }
}

void count_once(const Mix& mix, JtxTransactionManager& manager, const std::string& tag) {
    manager.run({.isolation = Isolation::serializable, .attempts = 100'000},
                [&](Transaction& tx) { count(mix, tx, tag); });
}

// The tags of the committed transactions, once all sites agree on them.
std::set<std::string> expect_whole(const Mix& mix) {
    auto contents = mix.used.front()->contents();
    for (const auto* site : mix.used) {
        EXPECT_EQ(site->contents(), contents) << site->name;
    }
    std::istringstream log(contents["log"]);
    const std::vector<std::string> logged(std::istream_iterator<std::string>(log), {});
    std::set<std::string> tags(logged.begin(), logged.end());
    EXPECT_EQ(tags.size(), logged.size()) << "a transaction was applied twice";
    EXPECT_EQ(std::stoul("0" + contents["counter"]), tags.size()) << "an update was lost";
    return tags;
}

std::set<std::string> recover_twice(const Mix& mix) {
    const auto manager = mix.open();
    const auto first = manager->recover();
    EXPECT_THAT(first.failed, IsEmpty());
    for (const auto& branch : first.in_doubt) {
        ADD_FAILURE() << branch.resource << " is in doubt: " << branch.reason;
    }
    // A server may still be running what a dead client sent.
    manager->recover();
    manager->close();
    EXPECT_EQ(mix.leftovers(), 0);
    return expect_whole(mix);
}

// Returns false if `work` got through before the point was reached.
bool killed_at(const Mix& mix, int point, const std::function<void(JtxTransactionManager&)>& work) {
    const auto result =
        ChildProcess([&] {
            const auto manager = mix.open({.observer = pass_event_point});
            (void)manager->in_doubt();  // Connecting has many points, and all alike.
            crash_at_point(point);
            work(*manager);
            manager->close();
        }).wait();
    EXPECT_THAT(result, testing::AnyOf(0, ChildProcess::killed));
    return result == ChildProcess::killed;
}

struct Crashes : testing::TestWithParam<const char*> {
    const Mix mix{GetParam()};
};

TEST_P(Crashes, AtEveryStepOfACommitLeaveAllOrNothing) {
    int committed = 0;
    int rolled_back = 0;
    for (int point = 1; !HasFailure(); ++point) {
        const auto tag = std::to_string(point);
        SCOPED_TRACE("point " + tag);
        const bool killed =
            killed_at(mix, point, [&](auto& manager) { count_once(mix, manager, tag); });
        const bool is_there = recover_twice(mix).contains(tag);
        ++(is_there ? committed : rolled_back);
        if (!killed) {
            EXPECT_TRUE(is_there);
            break;
        }
    }
    EXPECT_GT(committed, 2);
    EXPECT_GT(rolled_back, 2);
}

TEST_P(Crashes, AtEveryStepOfARecoveryChangeNoVerdict) {
    for (const bool decided : {false, true}) {
        // The owner dies when its decider has committed, or just before: when all have prepared.
        std::size_t prepared = 0;
        const auto die = [&](const Event& event) {
            prepared += event.kind == EventKind::prepare ? 1 : 0;
            if (decided ? event.kind == EventKind::commit : prepared == mix.sites.size() - 1) {
                crash();
            }
        };
        for (int point = 1, killed = 1; killed != 0 && !HasFailure(); ++point) {
            const auto tag = std::to_string(point) + (decided ? "d" : "u");
            SCOPED_TRACE("point " + tag);
            ASSERT_EQ(
                ChildProcess([&] { count_once(mix, *mix.open({.observer = die}), tag); }).wait(),
                ChildProcess::killed);
            killed = killed_at(mix, point, [](auto& manager) { manager.recover(); }) ? 1 : 0;
            EXPECT_EQ(recover_twice(mix).contains(tag), decided);
        }
    }
}

std::string name_of_mix(const testing::TestParamInfo<const char*>& info) {
    std::string name = info.param;
    std::erase(name, '?');
    std::ranges::replace(name, ' ', '_');
    return name;
}

INSTANTIATE_TEST_SUITE_P(Mix, Crashes,
                         testing::Values("sqlite redis", "sqlite files", "files redis",
                                         "sqlite files redis", "files files", "sqlite? redis redis",
                                         "postgres files redis", "sqlite postgres",
                                         "postgres postgres"),
                         name_of_mix);

// JTX_KILLS sets how many.
void kill_at_random(const Mix& mix, long long kills) {
    const auto acknowledged = mix.folder / "acknowledged";
    int started = 0;
    const auto worker = [&] {
        const auto manager = mix.open();
        std::ofstream out(acknowledged, std::ios::app);
        for (int round = 0;; ++round) {
            const auto tag = std::to_string(started) + "." + std::to_string(round);
            count_once(mix, *manager, tag);
            out << tag + "\n" << std::flush;
        }
    };
    const auto recoverer = [&] {
        for (const auto manager = mix.open();; std::this_thread::sleep_for(5ms)) {
            manager->recover();
        }
    };
    std::array<std::optional<ChildProcess>, 4> children;
    const auto start = [&](std::size_t place) {
        ++started;
        children[place].emplace(place == 0 ? std::function<void()>(recoverer) : worker);
    };
    for (std::size_t place = 0; place < children.size(); ++place) {
        start(place);
    }
    std::mt19937 random(std::random_device{}());
    write_file(acknowledged, "");
    for (long long kill = 0; kill < kills; ++kill) {
        // Now and then the workers must get somewhere, however slow the machine is.
        const auto before = file_size(acknowledged);
        ASSERT_TRUE(kill % 10 != 0 || eventually([&] { return file_size(acknowledged) > before; }));
        std::this_thread::sleep_for(std::chrono::microseconds(random() % 25'000));
        const auto place = random() % children.size();
        ASSERT_EQ(children[place]->kill(), ChildProcess::killed) << "it had failed by itself";
        start(place);
    }
    for (auto& child : children) {
        EXPECT_EQ(child->kill(), ChildProcess::killed) << "it had failed by itself";
    }
    const auto committed = recover_twice(mix);
    std::ifstream in(acknowledged);
    std::size_t count = 0;
    for (std::string tag; in >> tag; ++count) {
        EXPECT_TRUE(committed.contains(tag)) << tag << " was acknowledged, and is lost";
    }
    std::cout << kills << " kills, " << committed.size() << " commits, " << count
              << " acknowledged\n";
}

TEST(RandomKills, LeaveSqliteFilesAndRedisInAgreement) {
    kill_at_random(Mix("sqlite files redis"), from_environment("JTX_KILLS", 300));
}

TEST(RandomKills, LeaveFilesAndRedisInAgreement) {
    kill_at_random(Mix("files redis"), from_environment("JTX_KILLS", 60));
}

TEST(RandomKills, LeavePostgresAndRedisInAgreement) {
    kill_at_random(Mix("postgres redis"), from_environment("JTX_KILLS", 60));
}

TEST(SharedServers, TheOthersFinishTheWorkOfAProcessThatIsGoneForGood) {
    const Mix mix("postgres redis");
    for (const auto last_step : {EventKind::prepare, EventKind::commit}) {
        const auto round = std::string(to_string(last_step));
        const auto gone = mix.folder / round;
        const auto survivor = [&](const std::string& name) {
            // It is past the recovery at first use, so it learns of the dead one by meeting its
            // keys.
            const auto manager = mix.open();
            count_once(mix, *manager, name);
            write_file(mix.folder / name, "");
            ASSERT_TRUE(eventually([&] { return exists(gone); }));
            for (int turn = 0; turn < 5; ++turn) {
                count_once(mix, *manager, name + std::to_string(turn));
            }
        };
        const auto before = expect_whole(mix).size();
        std::vector<std::unique_ptr<ChildProcess>> survivors;
        for (const auto* name : {"-a", "-b", "-c"}) {
            survivors.push_back(std::make_unique<ChildProcess>([&] { survivor(round + name); }));
            ASSERT_TRUE(eventually([&] { return exists(mix.folder / (round + name)); }));
        }
        const auto die = [&](const Event& event) {
            if (event.kind == last_step) {
                crash();
            }
        };
        ChildProcess([&] { count_once(mix, *mix.open({.observer = die}), round); }).wait();
        EXPECT_EQ(mix.redis[0]->prepared_branches(), 1);
        write_file(gone, "");
        for (const auto& child : survivors) {
            EXPECT_EQ(child->wait(), 0);
        }
        EXPECT_EQ(expect_whole(mix).size(), before + 18 + (last_step == EventKind::commit ? 1 : 0));
        EXPECT_EQ(mix.leftovers(), 0);
    }
}

TEST(SharedServers, PostgresMayRestartAtAnyStepOfACommit) {
    for (const auto* kinds : {"postgres redis", "sqlite postgres"}) {
        Mix mix(kinds);
        for (const auto step : {EventKind::claim, EventKind::prepare, EventKind::commit}) {
            const std::string tag(to_string(step));
            SCOPED_TRACE(kinds + (" at " + tag));
            bool restarted = false;
            const auto restart = [&](const Event& event) {
                if (event.kind == step && !std::exchange(restarted, true)) {
                    mix.postgres->restart();
                }
            };
            bool acknowledged = false;
            try {
                mix.open({.on_error = [](const Error&) {}, .observer = restart})
                    ->run([&](Transaction& tx) { count(mix, tx, tag); });
                acknowledged = true;
            } catch (const ResourceError& error) {
                EXPECT_THAT(std::string(error.resource()), testing::StartsWith("postgres"));
            }
            EXPECT_TRUE(restarted);
            EXPECT_EQ(recover_twice(mix).contains(tag), acknowledged);
        }
    }
}

}  // namespace
}  // namespace jtx::test
