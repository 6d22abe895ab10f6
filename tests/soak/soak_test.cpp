// Three programs with four threads each work on all four resources, while they and the servers are
// stopped, resumed, killed and restarted. JTX_SOAK_SECONDS sets for how long, and JTX_SEED chooses
// the troubles and the orders.

#include <algorithm>
#include <cstdlib>
#include <iostream>
#include <random>
#include <sstream>
#include <thread>

#include <gmock/gmock.h>
#include <sys/mman.h>

#include "worker.hpp"

namespace jtx::soak {
namespace {

using namespace std::chrono_literals;
using test::ChildProcess;

unsigned setting(const char* name, unsigned otherwise) {
    const char* text = std::getenv(name);
    return text != nullptr ? static_cast<unsigned>(std::stoul(text)) : otherwise;
}

/// Something that goes wrong, and how it is put right.
struct Trouble {
    std::string victim;
    std::string kind;
    std::function<void()> begin;
    std::function<void()> end;
    /// Set if the victim is one of the programs.
    std::optional<std::size_t> program{};
};

/// Signals PostgreSQL's main process and then its children, which are in no group with it.
void signal_postgres(const test::PostgresServer& server, int number) {
    ::kill(server.pid(), number);
    for (const auto& process : std::filesystem::directory_iterator("/proc")) {
        const auto status = test::read_file(process.path() / "status").value_or("");
        if (status.find("\nPPid:\t" + std::to_string(server.pid()) + "\n") != std::string::npos) {
            ::kill(std::stoi(process.path().filename()), number);
        }
    }
}

class Soak : public testing::Test {
protected:
    static constexpr std::size_t programs = 3;

    Soak()
        : signs_(static_cast<AllSigns*>(::mmap(nullptr, sizeof(AllSigns), PROT_READ | PROT_WRITE,
                                               MAP_SHARED | MAP_ANONYMOUS, -1, 0))) {
        new (signs_) AllSigns{};
    }
    ~Soak() override { ::munmap(signs_, sizeof(AllSigns)); }

    void start(std::size_t program) {
        const std::array<Settings, programs> settings{
            Settings{.sqlite = {.group_commit = true}},
            Settings{.sqlite = {.synchronous = Sqlite::Synchronous::normal}},
            Settings{.has_root = false}};
        const auto own_seed = static_cast<unsigned>(random_());
        ++started_;
        workers_[program].emplace(
            [&] { run_worker(shop, settings[program], started_, own_seed, (*signs_)[program]); });
    }

    void kill(std::size_t program) {
        EXPECT_EQ(workers_[program]->kill(), ChildProcess::killed) << "it had failed by itself";
    }

    std::vector<Trouble> all_troubles() {
        std::vector<Trouble> troubles{
            {"Redis", "stopped", [this] { shop.redis.freeze(); }, [this] { shop.redis.thaw(); }},
            {"Redis", "killed", [this] { shop.redis.kill(); }, [this] { shop.redis.restart(); }},
            {"PostgreSQL", "stopped", [this] { signal_postgres(shop.postgres, SIGSTOP); },
             [this] { signal_postgres(shop.postgres, SIGCONT); }},
            {"PostgreSQL", "killed", [this] { shop.postgres.crash(); },
             [this] { shop.postgres.restart(); }}};
        for (std::size_t program = 0; program < programs; ++program) {
            const auto name = "program " + std::to_string(program);
            troubles.push_back({name, "stopped",
                                [this, program] { workers_[program]->signal(SIGSTOP); },
                                [this, program] { workers_[program]->signal(SIGCONT); }, program});
            troubles.push_back({name, "killed", [this, program] { kill(program); },
                                [this, program] { start(program); }, program});
        }
        std::ranges::shuffle(troubles, random_);
        return troubles;
    }

    /// Takes up to three troubles with different victims off the list, and lets them overlap.
    void cause_some(std::vector<Trouble>& troubles) {
        std::vector<Trouble> begun;
        for (auto count = 1 + random_() % 3; count > 0 && !troubles.empty(); --count) {
            if (std::ranges::count(begun, troubles.back().victim, &Trouble::victim) > 0) {
                break;
            }
            const auto& trouble = begun.emplace_back(std::move(troubles.back()));
            troubles.pop_back();
            await_a_step(trouble.program.value_or(random_() % programs));
            trouble.begin();
            latest_ += trouble.victim + " was " + trouble.kind + "; ";
            ++caused[trouble.kind];
        }
        // Some troubles outlast all of the programs' timeouts.
        std::this_thread::sleep_for(random_() % 4 == 0 ? 2500ms : 0ms);
        std::ranges::shuffle(begun, random_);
        for (const auto& trouble : begun) {
            sleep_up_to(400ms);
            trouble.end();
        }
    }

    /// These fall while the programs are still repairing what the troubles have left.
    void kill_and_restart_some() {
        for (auto count = random_() % 4; count > 0; --count) {
            const auto program = random_() % programs;
            await_a_step(program);
            kill(program);
            start(program);
            latest_ += "program " + std::to_string(program) + " was restarted; ";
            ++caused["killed"];
        }
    }

    void expect_every_thread_to_go_on() {
        for (auto& signs : *signs_) {
            std::fill(signs.asked.begin(), signs.asked.end(), true);
        }
        for (std::size_t program = 0; program < programs; ++program) {
            const auto has_answered = [&asked = (*signs_)[program].asked] {
                std::this_thread::sleep_for(30ms);
                return std::count(asked.begin(), asked.end(), true) == 0;
            };
            ASSERT_TRUE(test::eventually(has_answered))
                << "program " << program << " is stuck after " << latest_
                << "the latest reports are:\n"
                << latest_reports();
        }
        latest_.clear();
    }

    /// Recovery may have to wait for a server that is still running what a dead client sent.
    void expect_recovery_to_settle_all() const {
        Program program(shop, {}, {});
        const auto leaves_nothing = [&] {
            const auto report = program.manager.recover();
            for (const auto& branch : report.failed) {
                ADD_FAILURE() << branch.resource << " has failed: " << branch.reason;
            }
            return report.in_doubt.empty() && report.committed.empty() &&
                   report.rolled_back.empty();
        };
        EXPECT_TRUE(test::eventually([&] {
            return shop.postgres
                .query(
                    "SELECT 1 FROM pg_stat_activity WHERE backend_type = 'client backend'"
                    " AND pid <> pg_backend_pid()")
                .empty();
        }));
        EXPECT_TRUE(test::eventually(leaves_nothing));
    }

    const unsigned seed = setting("JTX_SEED", 1);
    Shop shop;
    std::map<std::string, int> caused;

private:
    using AllSigns = std::array<Signs, programs>;

    void sleep_up_to(std::chrono::milliseconds longest) {
        std::this_thread::sleep_for(longest * (random_() % 1000) / 1000);
    }

    /// Returns while that program is in the middle of a commit, unless it is stuck.
    void await_a_step(std::size_t program) {
        const auto& steps = (*signs_)[program].steps;
        const auto wanted = steps + 1 + random_() % 6;
        for (int waits = 0; waits < 150 && steps < wanted; ++waits) {
            std::this_thread::sleep_for(2ms);
        }
    }

    [[nodiscard]] std::string latest_reports() const {
        const auto reports = test::read_file(shop.reports).value();
        return reports.substr(reports.size() - std::min<std::size_t>(reports.size(), 5000));
    }

    std::mt19937 random_{seed};
    AllSigns* signs_;
    std::array<std::optional<ChildProcess>, programs> workers_;
    unsigned started_ = 0;
    std::string latest_;
};

TEST_F(Soak, NothingIsHalfDoneLostOrDoubledAndEveryThreadGoesOn) {
    SCOPED_TRACE("JTX_SEED=" + std::to_string(seed));
    const auto end = std::chrono::steady_clock::now() + 1s * setting("JTX_SOAK_SECONDS", 10);
    for (std::size_t program = 0; program < programs; ++program) {
        start(program);
    }
    expect_every_thread_to_go_on();
    // However slow the machine is, each trouble happens at least once.
    do {
        for (auto troubles = all_troubles(); !troubles.empty() && !HasFailure();) {
            cause_some(troubles);
            kill_and_restart_some();
            expect_every_thread_to_go_on();
        }
    } while (!HasFailure() && std::chrono::steady_clock::now() < end);
    for (std::size_t program = 0; program < programs; ++program) {
        kill(program);
    }
    expect_recovery_to_settle_all();
    const auto summary = audit(shop);
    std::cout << "JTX_SEED=" << seed << ": " << caused["killed"] << " kills, " << caused["stopped"]
              << " stops, " << summary << '\n';
}

}  // namespace
}  // namespace jtx::soak
